"""MkDocs hooks that add the pages which are not kept here: the README, examples and references."""

import inspect
import re
import textwrap
from pathlib import Path

import typer.main
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import battery_sim as bs
from battery_sim.cli.main import make_app
from battery_sim.estimation.base import StepEstimator
from battery_sim.estimation.gauge.estimator import Gauge
from battery_sim.models.physics.cell import PhysicsCell

ROOT = Path(__file__).parents[1]
RETURNED = {
    "estimator": (StepEstimator, "estimate step latest reset save"),
    "gauge": (Gauge, "estimate step latest wake set save_state restore_state"),
    "physics_cell": (PhysicsCell, "soc_reference_ah soh with_parameters save"),
}
"""The objects that public functions give, and those of their members that are for users."""
PLAIN = ("save", "soc_at")
"""Methods for users whose names and arguments say it all."""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    examples = sorted(file for file in ROOT.glob("examples/**/*") if file.suffix in (".py", ".c"))
    links = "".join(f"- [{file.name}]({file.relative_to(ROOT).as_posix()})\n" for file in examples)
    pages = {
        "index.md": readme.replace("](docs/", "](").replace("](examples)", "](examples.md)"),
        "examples.md": f"# Examples\n\n{links}",
        "reference.md": reference(),
        "commands.md": commands(),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for file in (*examples, ROOT / "CITATION.cff"):
        name = file.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(file)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """What lies above `docs/` in the repository lies beside the pages on the site."""
    return markdown.replace("](../README.md", "](index.md").replace("](../", "](")


def reference() -> str:
    """Each public name, with its arguments and its docstring."""
    parts = ["# Public names\n\nAll are attributes of `battery_sim`, imported here as `bs`."]
    for name in bs.__all__:
        thing = getattr(bs, name)
        parts.append(_entry("##", f"bs.{name}", thing))
        for key, member in vars(thing).items() if inspect.isclass(thing) else ():
            is_for_users = not key.startswith(("_", "model_", "packed"))
            if inspect.isfunction(member) and is_for_users and (member.__doc__ or key in PLAIN):
                parts.append(_entry("###", f"{name}.{key}", member))
    parts.append("## What they return\n\nAny trained estimator, a `gauge`, and a physics cell.")
    for name, (kind, keys) in RETURNED.items():
        parts += [_entry("###", f"{name}.{key}", getattr(kind, key)) for key in keys.split()]
    return "\n\n".join(parts)


def commands() -> str:
    """What `--help` prints for each command."""
    parts = ["# Commands"]
    for name, command in typer.main.get_command(make_app()).commands.items():
        context = command.context_class(command, info_name=f"battery-sim {name}", terminal_width=90)
        parts.append(f"## battery-sim {name}\n\n```text\n{command.get_help(context)}\n```")
    return "\n\n".join(parts)


def _entry(level: str, name: str, thing: object) -> str:
    call = name
    if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, BaseException)):
        given = inspect.signature(thing).parameters.values()
        bare = [p.replace(annotation=p.empty) for p in given if p.name != "self"]
        call = f"{name}{inspect.Signature(bare)}".replace("<factory>", "{}")
        call = textwrap.fill(call, 88, subsequent_indent="    ")
    text, _, arguments = (inspect.getdoc(thing) or "").partition("Args:\n")
    text += re.sub(r"(?m)^    (\S+):", r"- `\1`:", arguments)
    return f"{level} {name}\n\n```python\n{call}\n```\n\n{text}"
