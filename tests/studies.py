"""What the tests of studies share."""

from commands import write_job

H2 = "H 0 0 0; H 0 0 r"


def scan(folder, values="r = [0.7, 0.8, 0.9]", method="CCSD", atoms=H2, basis="6-31G", rest=""):
    return write_job(folder, "x", method, atoms, basis, f"{rest}\n[scan]\n{values}\n")


def tables(atoms, method="CCSD", basis="6-31G", **molecule):
    return {"method": method, "basis": basis, "molecule": {"geometry": atoms, **molecule}}


def energies(record, level):
    return [member["energies"][level] for member in record["members"]]


def written(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*.members/*.h5")}
