"""A circuit or an estimator as an FMI 2.0 co-simulation unit, around its exported C."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

from battery_sim import __version__
from battery_sim.core.errors import COLDEST, HOTTEST, warn
from battery_sim.core.files import atomic
from battery_sim.estimation.base import StepEstimator
from battery_sim.exporters.c_code import c_files
from battery_sim.exporters.estimator_step import sample_period
from battery_sim.models.ecm.cell import Circuit

CIRCUIT_PERIOD_S = 1.0
"""The longest step that a circuit takes at once, as in `simulate`."""
COMPILE_SECONDS = 300
PLATFORMS = {"win32": ("win", ".dll"), "darwin": ("darwin", ".dylib"), "linux": ("linux", ".so")}


class Port(NamedTuple):
    name: str
    causality: str
    unit: str
    meaning: str
    start: float | None = None
    """None for an output that follows from the other ports."""
    kind: str = "Real"

    @property
    def variability(self) -> str:
        if self.causality == "parameter":
            return "fixed"
        return "continuous" if self.kind == "Real" else "discrete"


CURRENT = Port("current", "input", "A", "Positive on discharge", 0.0)
CIRCUIT_PORTS = (
    CURRENT,
    Port("ambient", "input", "degC", "Of the air around the cell", 25.0),
    Port("initial_soc", "parameter", "1", "Of a rested cell", 1.0),
    Port("isothermal", "parameter", "", "Keep the cell at `ambient`", False, "Boolean"),
    Port("voltage", "output", "V", "At the terminals; no limits apply"),
    Port("soc", "output", "1", "State of charge"),
    Port("temperature", "output", "degC", "Of the cell"),
)
FIELDS = (
    Port("std", "output", "1", "Standard deviation of soc", 0.0),
    Port("capacity_ah", "output", "A.h", "Estimated capacity", 0.0),
    Port("energy_wh", "output", "W.h", "Energy left", 0.0),
    Port("discharge_power_w", "output", "W", "That the cell can give for 10 s", 0.0),
    Port("charge_power_w", "output", "W", "That the cell can take for 10 s", 0.0),
    Port("resistance", "output", "", "As in the C header", 0.0),
    Port("status", "output", "", "As in the C header", 0, "Integer"),
)
"""The public fields of the C state. Those that an estimator has become outputs."""


def write_fmu(subject: Circuit | StepEstimator, path: Path) -> None:
    """With its sources, and with a binary for this machine if it has a C compiler."""
    identifier = re.sub(r"^(?=[\d_])", "bs", re.sub(r"[^A-Za-z0-9]", "_", path.stem))
    files = _contents(subject, identifier)
    sources = {name.removeprefix("sources/"): text for name, text in files.items() if "/" in name}
    binary = _binary(sources, identifier, path)
    with atomic(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.comment = b"Written by battery-sim"
        for name, content in (files | binary).items():
            entry = zipfile.ZipInfo(name)  # With no date, the same model gives the same bytes.
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)


def _contents(subject: Circuit | StepEstimator, identifier: str) -> dict[str, str]:
    stem = f"{identifier}_model"
    code = c_files(subject, stem)
    source, header = code[f"{stem}.c"], code[f"{stem}.h"]
    context = {
        "identifier": identifier,
        "p": stem,
        "guid": f"{{{uuid.uuid5(uuid.NAMESPACE_OID, header + source)}}}",
        "version": __version__,
        "title": "".join(filter(str.isprintable, subject.name))[:200],
        "reference_ah": subject.soc_reference_ah,
        "is_cell": isinstance(subject, Circuit),
    }
    if isinstance(subject, Circuit):
        context |= {"ports": CIRCUIT_PORTS, "period": CIRCUIT_PERIOD_S}
        context |= {"heats": bool(subject.heat_capacity), "coldest": COLDEST, "hottest": HOTTEST}
    else:
        fields = _fields(header, stem)
        context |= {"ports": [*_signals(subject), *fields], "fields": [f.name for f in fields]}
        context |= {"period": sample_period(subject), "members": subject.members}
    templates = Environment(
        loader=PackageLoader("battery_sim.exporters", "templates/fmu"),
        autoescape=select_autoescape(["xml"]),
        trim_blocks=True,
        undefined=StrictUndefined,
    )
    return {
        "modelDescription.xml": templates.get_template("modelDescription.xml").render(context),
        f"sources/{stem}.c": source,
        f"sources/{stem}.h": header,
        f"sources/{identifier}_fmu.c": templates.get_template("fmu.c").render(context),
    }


def _signals(estimator: StepEstimator) -> list[Port]:
    """The readings and the SOC; of a pack's estimator, one of each for every battery."""
    nominal = sum(estimator.card.ranges["voltage"]) / 2
    ports = [
        CURRENT,
        Port("voltage", "input", "V", "At the terminals", nominal),
        Port("temperature", "input", "degC", "Of the cell", 25.0),
        Port("soc", "output", "1", "Estimated state of charge; 0 before the first step", 0.0),
    ]
    endings = [f"_{k + 1}" for k in range(estimator.members)] or [""]
    return [port._replace(name=port.name + ending) for port in ports for ending in endings]


def _fields(header: str, stem: str) -> list[Port]:
    state = header.partition(f"}} {stem}_state;")[0].rpartition("typedef struct")[2]
    numbers = re.findall(r"^ *\w+ (\w+);", state, re.MULTILINE)
    return [port for port in FIELDS if port.name in numbers]


def _binary(sources: dict[str, str], identifier: str, path: Path) -> dict[str, bytes]:
    compilers = filter(None, (os.environ.get("CC"), "cc", "gcc", "clang"))
    compiler = next(filter(None, map(shutil.which, compilers)), None)
    cause = "there is no C compiler here (cc, gcc, clang, or the one named in CC)"
    if compiler is not None:
        system, suffix = PLATFORMS.get(sys.platform, PLATFORMS["linux"])
        name = f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{identifier}{suffix}"
        try:
            return {name: _compiled(compiler, sources, f"unit{suffix}")}
        except (OSError, subprocess.SubprocessError) as error:
            said = (getattr(error, "stderr", None) or b"").decode(errors="replace") or str(error)
            cause = f"{Path(compiler).name} failed ({' '.join(said.split())[:200]})"
    warn(
        f"{path} has sources and no binary, since {cause}. Let the importing tool compile it, or "
        f"run: fmpy compile {path.name}"
    )
    return {}


def _compiled(compiler: str, sources: dict[str, str], library: str) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        for name, text in sources.items():
            Path(scratch, name).write_text(text, encoding="utf-8")
        flags = ["-std=c99", "-O2", "-shared", f"-I{Path(__file__).parent / 'templates' / 'fmu'}"]
        # Hidden, so that two units of one name in one process do not call each other's functions.
        posix = [] if sys.platform == "win32" else ["-fPIC", "-fvisibility=hidden", "-lm"]
        files = [name for name in sources if name.endswith(".c")]
        subprocess.run(
            [compiler, *flags, *files, *posix, "-o", library],
            cwd=scratch,
            check=True,
            capture_output=True,
            timeout=COMPILE_SECONDS,
        )
        return Path(scratch, library).read_bytes()
