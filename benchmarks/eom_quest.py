"""Equation-of-motion energies against the QUEST database.

    python benchmarks/eom_quest.py [CASE ...] [--levels CC3 CCSDT] [--bases 6-31+g* aug-cc-pvdz]

data/quest_eom.json holds values in eV from QUEST (P.-F. Loos and others), selected and rearranged.
That file is licensed CC BY-SA 4.0, as its source is. QUEST lists states by character and not by
order, so each value is compared with the nearest root of its spin and irrep, and more roots are
found while the highest lies below it. The exit status is 1 if a value is missed.
"""

import argparse
import json
import sys
from collections import defaultdict
from pathlib import Path

import harness

import hocc
from hocc.cli.state_tables import EV
from hocc.methods.catalog import METHODS

CASES = {
    case["name"].removeprefix("QUEST_"): case
    for case in json.loads((Path(__file__).parent / "data" / "quest_eom.json").read_text())
}
# Values that are replaced: CCpy 0.0.5 gives 2.8646 eV for this one, as hocc does, and not 2.847.
ERRATA = {("C2", "1 Sigma_g^+", "6-31+g*", "CCSDT"): 2.865}
# For one component of each term of a linear molecule, its irrep in C2v or D2h.
IRREPS = {
    "Sigma^+": "A1",
    "Sigma^-": "A2",
    "Pi": "B1",
    "Delta": "A2",
    "Pi_u": "B3u",
    "Sigma_g^+": "Ag",
    "Sigma_g^-": "B1g",
    "Delta_g": "B1g",
    "Sigma_u^+": "B1u",
    "Sigma_u^-": "Au",
    "Delta_u": "Au",
}


def method_of(case: harness.Record, level: str) -> str:
    sector = "IP-" if case["sector"] == "IP" else ""
    return f"{'CVS-' if 'cvs' in case else ''}{sector}EOM-{level}"


def request_of(case: harness.Record, state: harness.Record) -> tuple[str, str | None]:
    """The [method] key that finds a state, and its irrep if that is known."""
    if "state" not in state:
        return "doublets", None
    multiplicity, term, *_ = state["state"].split()
    key = (
        {"1": "singlets", "3": "triplets"}[multiplicity] if case["multiplicity"] == 1 else "states"
    )
    if state["state"].endswith("Delta [1]"):  # on an open shell its two components differ
        return key, "A1"
    return key, IRREPS.get(term, term)


def roots(case: harness.Record, basis: str, method: str, keys: harness.Record) -> list[float]:
    molecule = {key: case[key] for key in ("charge", "multiplicity")}
    if "cvs" in case:
        keys = keys | {"core_orbitals": case["core"]}
    tables = {
        "molecule": molecule | {"geometry": case["atoms"]},
        "basis": {"name": basis, "elements": {"H": "aug-cc-pVTZ"} if "cvs" in case else {}},
        "reference": {
            "type": case["reference"],
            "occupation": case.get("irrep_nelec"),
            "stability": "skip",
        },
        "method": {"name": method, "frozen_core": case["frozen"], "residual_tolerance": 1e-5}
        | keys,
    }
    return [state["energy"] * EV for state in hocc.run(tables)["states"]]


def compare(name: str, basis: str, level: str) -> list[harness.Record]:
    case, method = CASES[name], method_of(CASES[name], level)
    if method not in METHODS or case["reference"] not in METHODS[method].references:
        return []
    wanted = defaultdict(list)
    for state in case["states"]:
        if level in state.get(basis, {}):
            wanted[request_of(case, state)].append(state)
    rows = []
    for (key, irrep), states in wanted.items():
        count, highest = len(states), max(state[basis][level] for state in states)
        while True:
            found = roots(case, basis, method, {key: {irrep: count} if irrep else count})
            if len(found) < count or found[-1] > highest - case["tolerance"]:
                break
            count += (count + 1) // 2
        for state in states:
            listed = state[basis][level]
            value = ERRATA.get((name, state.get("state"), basis, level), listed)
            nearest = min(found, key=lambda root: abs(root - value))
            rows.append(
                {
                    "Case": name,
                    "State": state.get("state", state["character"]),
                    "Method": f"{method}/{basis}",
                    "QUEST": value if value == listed else f"{value}, listed as {listed}",
                    "hocc": f"{nearest:.4f}",
                    "Agrees": "yes" if abs(nearest - value) <= case["tolerance"] else "NO",
                }
            )
            print(*rows[-1].values(), file=sys.stderr, flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--levels", nargs="+", default=["CCSD", "CC3", "CCSDT"])
    parser.add_argument("--bases", nargs="+", default=["6-31+g*", "aug-cc-pvdz", "aug-cc-pcvtz"])
    options = parser.parse_args()
    rows = [
        row
        for name in options.cases
        for basis in options.bases
        for level in options.levels
        for row in compare(name, basis, level)
    ]
    harness.print_table(rows)
    sys.exit(any(row["Agrees"] != "yes" for row in rows))


if __name__ == "__main__":
    main()
