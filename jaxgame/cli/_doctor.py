"""`jaxgame doctor`."""

import argparse
import importlib.metadata
import platform
import shutil

from jaxgame.cli._report import Report
from jaxgame.common._text import columns

_PACKAGES = ("jaxgame", "jax", "diffrax", "llvmlite", "cuda-core", "distributed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--speed", action="store_true", help="also time the engines")


def run(args: argparse.Namespace) -> Report:
    import jax

    from jaxgame.cli._diagnosis import checks, speeds
    from jaxgame.lanes._cpu import cores
    from jaxgame.lanes._devices import accelerated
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
    if not accelerated():
        unseen = "`nvidia-smi` is here, but JAX uses no GPU; is `jaxgame[cuda]` installed?"
        facts.append(("GPU", unseen if shutil.which("nvidia-smi") else "none"))
    findings = checks()
    if args.speed and all(finding.good for finding in findings):
        findings += speeds()
    rows = [(*f[:3], "ok" if f.good else "FAILED", f.result) for f in findings]
    text = f"{columns(facts)}\n\n{columns([('task', 'engine', 'on', 'check', 'result'), *rows])}"
    data: dict[str, object] = {"versions": versions, "cpu": cpu, "devices": devices}
    data |= {"checks": [finding._asdict() for finding in findings]}
    return Report(text, data, status=int(not all(finding.good for finding in findings)))


def _version(name: str) -> str | None:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None
