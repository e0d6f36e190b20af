"""The manual builds, its code runs, and the README's example works after a plain install."""

import os
import re
import shutil
import subprocess
import sys
import venv

import pytest
from models import ROOT

import pyomo_solpath as solpath


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


PAGES = [page for page in sorted((ROOT / "docs").glob("*.md")) if code_of(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_each_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(code_of(page)), encoding="utf-8")
    subprocess.run([sys.executable, "page.py"], cwd=tmp_path, check=True)


def test_the_manual_builds_without_warnings_and_covers_the_public_names(tmp_path):
    build = [sys.executable, "-m", "sphinx", "-q", "-W", "-b", "text", ROOT / "docs", tmp_path]
    subprocess.run(build, check=True)
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in solpath.__all__ if f"pyomo_solpath.{name}" not in reference] == []


def test_the_reference_is_current():
    code = "import write_reference as w; assert w.page() == w.PAGE.read_text('utf-8'), 'make docs'"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT / "docs", check=True)


def test_the_report_in_the_tutorial_is_the_real_one(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "tutorial.md"
    exec("\n".join(code_of(page)[:3]), {})
    (shown,) = re.findall(r"^```text\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    # The last digits, and so the number of candidates, vary with the solvers' versions.
    real = capsys.readouterr().out
    assert re.sub(r"[\d.]+| +", "", real) == re.sub(r"[\d.]+| +", "", shown)
    first, second = (float(re.search(r"objective +(\S+)", text)[1]) for text in (real, shown))
    assert first == pytest.approx(second, rel=1e-3)


def test_importing_loads_no_heavy_library():
    code = (
        "import sys, pyomo.environ, pyomo_solpath; "
        "print(*{'scipy', 'highspy', 'clarabel', 'pandas', 'tqdm', 'loky'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []


def test_a_missing_pandas_is_asked_for_by_itself(monkeypatch):
    path = solpath.load(ROOT / "tests" / "stored" / "certificate_3.json").path
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(solpath.SolpathError, match=r"pip install pandas$"):
        path.to_frame()


@pytest.mark.long
def test_the_readme_example_runs_on_a_base_install_from_a_wheel_and_from_git(tmp_path):
    source, environment = tmp_path / "source", tmp_path / "environment"
    shutil.copytree(ROOT / "pyomo_solpath", source / "pyomo_solpath")
    for name in ("setup.cfg", "pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    (tmp_path / "example.py").write_text(code_of(ROOT / "README.md")[0], encoding="utf-8")
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*command, cwd=tmp_path):
        return subprocess.check_output(command, cwd=cwd, env=clean, encoding="utf-8")

    run("git", "init", "-q", cwd=source)
    run("git", "add", ".", cwd=source)
    run(
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.org",
        "commit",
        "-qm",
        "test",
        cwd=source,
    )
    run(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", source)
    venv.create(environment, with_pip=True)
    python = environment / ("Scripts" if os.name == "nt" else "bin") / "python"
    for origin in (next((tmp_path / "dist").glob("*.whl")), f"git+{source.as_uri()}"):
        run(python, "-m", "pip", "install", "-q", "--no-compile", origin)
        assert run(python, "example.py").startswith("Certified")
        assert list(environment.glob("**/pyomo_solpath/py.typed"))
        assert not list(environment.glob("**/site-packages/pandas"))
        run(python, "-m", "pip", "uninstall", "-qy", "pyomo-solpath")
