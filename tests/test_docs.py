"""The docs' Python examples run, and their links lead somewhere. A block marked `py` is only an excerpt."""

import json
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest

import risflow
from risflow.model.record import BsPathEstimate
from risflow.runtime.graph.spec import shipped_flowgraphs

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page.name != "sweeps.md"], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path):
    (tmp_path / "example.py").write_text("\n".join(examples(page)), encoding="utf-8")
    commands = [["example.py"]]
    if page.name == "tutorial.md":
        commands += [["-m", *shlex.split(command)] for command in examples(page, "sh")]
    options = {"cwd": tmp_path, "env": os.environ | {"MPLBACKEND": "agg"}, "capture_output": True, "text": True}
    for command in commands:
        done = subprocess.run([sys.executable, *command], check=False, **options)
        assert done.returncode == 0, done.stderr


def test_the_way_from_a_measurement_to_a_pattern_runs_step_by_step(tmp_path):
    text = (ROOT / "docs/sweeps.md").read_text(encoding="utf-8")
    options = {"cwd": tmp_path, "env": os.environ | {"MPLBACKEND": "agg"}, "capture_output": True, "text": True}
    for language, step in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        command = ["-c", step] if language == "python" else ["-m", *shlex.split(step)]
        done = subprocess.run([sys.executable, *command], check=False, **options)
        assert (done.returncode, "warning" in done.stderr) == (0, False), done.stderr
    assert json.loads(done.stdout)["paths"][0]["ris_aod_rad"] == pytest.approx(-0.9, abs=1e-3)
    assert (tmp_path / "best.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in prose(PAGES[0])] == []


def test_every_shipped_flowgraph_is_listed():
    assert [name for name in shipped_flowgraphs() if f"| `{name}` |" not in prose(ROOT / "docs/flowgraphs.md")] == []


def test_every_field_and_reason_of_a_record_is_explained():
    kinds = risflow.Estimate, risflow.PathEstimate, BsPathEstimate
    words = {field.name for kind in kinds for field in msgspec.structs.fields(kind)}
    package = Path(risflow.__file__).parent
    for source in (package / "estimator.py", *(package / "estimation").rglob("*.py")):
        words.update(re.findall(r'reason ?==? ?"(\w+)"', source.read_text(encoding="utf-8")))
    assert {"common_phase", "crash"} < words
    assert [word for word in words if f"`{word}`" not in prose(ROOT / "docs/streams.md")] == []


def test_the_python_reference_is_current_and_describes_every_argument():
    tool = runpy.run_path(str(ROOT / "tools/api_reference"))
    assert tool["page"]() == tool["PAGE"].read_text(encoding="utf-8"), "run tools/api_reference"

    def lacks_one(y, link):
        pass

    with pytest.raises(tool["Undescribed"], match="differ in link"):
        tool["call"]("lacks_one", lacks_one, "    y: The tensor.")
