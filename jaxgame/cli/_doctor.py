"""`jaxgame doctor`."""

import argparse
import importlib.metadata
import os
import platform
import shutil

from jaxgame.cli._report import Report
from jaxgame.common._text import columns

_PACKAGES = ("jaxgame", "jax", "diffrax", "llvmlite", "cuda-core", "distributed")
# The extra for each major version of CUDA.
_EXTRAS = {12: "cuda12", 13: "cuda"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--speed", action="store_true", help="also time the engines")


def run(args: argparse.Namespace) -> Report:
    import jax

    from jaxgame.cli._diagnosis import checks, speeds
    from jaxgame.common._placement import hardware
    from jaxgame.lanes._cpu import cores
    from jaxgame.lanes._cuda import driver_version
    from jaxgame.lanes._machine import host

    versions = {"python": platform.python_version()} | {name: _version(name) for name in _PACKAGES}
    target = host()
    cpu = {"name": target.cpu, "cores": cores(), "vectors": target.name, "width": target.width}
    devices = [device.device_kind for device in jax.local_devices()]
    facts = [
        ("versions", ", ".join(f"{name} {v}" for name, v in versions.items() if v)),
        ("CPU", "{name}, {cores} cores, {vectors} ({width} float64 a vector)".format(**cpu)),
        ("JAX devices", ", ".join(devices)),
    ]
    if driver := driver_version():
        versions["driver"] = "{}.{}".format(*driver)
        facts.append(("NVIDIA driver", f"for CUDA {versions['driver']}"))
    if not hardware().accelerators:
        facts.append(("GPU", _why_no_gpu(driver)))
    findings = checks()
    if args.speed and all(finding.good for finding in findings):
        findings += speeds()
    rows = [(*f[:3], "ok" if f.good else "FAILED", f.result) for f in findings]
    text = f"{columns(facts)}\n\n{columns([('task', 'engine', 'on', 'check', 'result'), *rows])}"
    data: dict[str, object] = {"versions": versions, "cpu": cpu, "devices": devices}
    data |= {"checks": [finding._asdict() for finding in findings]}
    return Report(text, data, status=int(not all(finding.good for finding in findings)))


def _why_no_gpu(driver: tuple[int, int] | None) -> str:
    """What to do if JAX uses none, given the newest CUDA that the driver serves."""
    if driver is None:
        found = shutil.which("nvidia-smi")
        return "`nvidia-smi` is here, but no driver for Linux is loaded" if found else "none"
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return "none is used, since JAX_PLATFORMS=cpu"
    major = min(driver[0], max(_EXTRAS))
    if major not in _EXTRAS:
        return f"none is used: update the driver to one for CUDA {min(_EXTRAS)} or later"
    if not _version(f"jax-cuda{major}-plugin"):
        return f"none is used: install `jaxgame[{_EXTRAS[major]}]`, which suits this driver"
    return "JAX finds none: check `nvidia-smi` and CUDA_VISIBLE_DEVICES"


def _version(name: str) -> str | None:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None
