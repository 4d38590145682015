"""The compiled module; everything else is declared in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "hocc.core._kernel",
            sources=["hocc/core/_kernel.c"],
            depends=glob("hocc/core/*.h"),
            extra_compile_args=["-O3", "-std=gnu11", "-pthread"],
            extra_link_args=["-pthread"],
        )
    ]
)
