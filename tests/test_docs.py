"""The docs' snippets run, their links lead somewhere, and they list all that is public."""

import doctest
import inspect
import re
import tomllib
from operator import attrgetter

import pytest
from launch import ROOT

import kronspec as ks
from kronspec.problem_files.problem import read_problem

PAGES = {path.name: path for path in sorted([*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")])}
NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[-+]\d+)?")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[name].read_text(), re.M | re.S)


@pytest.mark.processes(2)
@pytest.mark.filterwarnings("always::kronspec.AccuracyWarning")
@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_python_snippets(name, shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    exec(compile("\n".join(blocks(name, "python")), name, "exec"), {})


def test_the_readme_example_is_resolved_and_prints_what_is_shown(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("README.md", "python")[0], names)
    assert names["u"].report.resolved

    shown, printed = blocks("README.md", "text")[0], capsys.readouterr().out
    assert NUMBER.sub("#", shown) == NUMBER.sub("#", printed)
    for old, new in zip(NUMBER.findall(shown), NUMBER.findall(printed)):
        if "e" in old:  # the estimate, whose digits are rounding errors
            assert float(old) < 1e-12 and float(new) < 1e-12
        elif "." in old:  # a value of the solution, to its last printed digit
            assert float(new) == pytest.approx(float(old), abs=1.5e-12)
        else:  # a degree, which rounding can tip
            assert int(new) == pytest.approx(int(old), rel=0.15)


@pytest.mark.filterwarnings("ignore::kronspec.AccuracyWarning")
@pytest.mark.parametrize("text", [text for name in PAGES for text in blocks(name, "toml")], ids=len)
def test_problem_files(text):
    problem = read_problem("docs", text.encode())
    result = getattr(ks, problem.kind)(*problem.arguments, **problem.keywords)
    last = problem.named(result if problem.kind == "solve" else result[-1])
    assert all(u.report.residual < 1e-12 for u in last.values())


def test_docstring_examples():
    runner = doctest.DocTestRunner()
    for name in ks.__all__:
        if callable(thing := getattr(ks, name)):
            for test in doctest.DocTestFinder().find(thing, name, globs={}):
                runner.run(test)
    assert runner.failures == 0 < runner.tries


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    prose = re.sub(r"```.*?```", "", PAGES[name].read_text(), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", prose):
        path = PAGES[name].parent / target
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_every_public_name_and_option_is_listed():
    assert [name for name in ks.__all__ if f"`{name}" not in PAGES["api.md"].read_text()] == []
    source = "".join(path.read_text() for path in (ROOT / "src").rglob("*.py"))
    options = set(re.findall(r'"((?:kronspec|pc_laplace)_\w+)"', source))
    assert options == set(
        re.findall(r"^\| `-((?:kronspec|pc_laplace)_\w+)", PAGES["options.md"].read_text(), re.M)
    )


def calls_in_the_api_page():
    """Each call that api.md writes out, as the real function and the words in its brackets."""
    calls = []
    for row in re.findall(r"^\|.*", PAGES["api.md"].read_text(), re.M):
        # A name with a dot in front belongs to the class that its row names, or else to Field.
        named = re.match(r"\| `([A-Z]\w+)", row)
        owner = named[1] if named else "Field"
        for name, words in re.findall(r"`([\w.]+)\((.*?)\)`", row):
            if name not in ("u", "Dirichlet"):  # these two are uses, not signatures
                calls.append((owner * name.startswith(".") + name, words))
    return calls


def shared_keywords():
    table = re.search(r"^\| shared keyword.*?\n\n", PAGES["api.md"].read_text(), re.M | re.S)[0]
    return re.findall(r"`(\w+)`", " ".join(row.split("|")[1] for row in table.strip().split("\n")))


@pytest.mark.parametrize(("name", "written"), calls_in_the_api_page())
def test_the_api_page_has_the_real_signature(name, written):
    real = dict(inspect.signature(attrgetter(name)(ks)).parameters)
    real.pop("self", None)
    written = written.replace("...", ", ".join(shared_keywords()))
    positional, _, keywords = (re.findall(r"[^, ]+", part) for part in written.partition("*"))
    names = lambda words: [word.partition("=")[0] for word in words]

    assert names(positional) == [key for key, p in real.items() if p.kind != p.KEYWORD_ONLY]
    assert set(names(keywords)) == {key for key, p in real.items() if p.kind == p.KEYWORD_ONLY}
    for key, default in re.findall(r"(\w+)=([^,]+)", written):
        assert repr(real[key].default) == default


@pytest.mark.parametrize("name", ["eigs", "evolve"])
def test_eigs_and_evolve_take_the_keywords_of_solve_that_their_page_lists(name):
    opening = PAGES["eigenvalues-and-time.md"].read_text().split("\n## ")[0]
    listed = opening.partition("[keywords]")[2].split("Neither takes")
    taken, refused = (set(re.findall(r"`(\w+)`", text)) for text in listed)
    of_solve = {*inspect.signature(ks.solve).parameters} - {"L", "f"}
    own = {*inspect.signature(getattr(ks, name)).parameters}
    assert (taken, refused) == (of_solve & own, of_solve - own)


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["version"] == ks.__version__
    assert f"\nversion: {ks.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {ks.__version__}\n" in PAGES["CHANGELOG.md"].read_text()


def test_the_tables_of_figures_are_those_of_the_kept_results(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "mpi_runs")
    import report

    page = (ROOT / "docs" / "performance.md").read_text()
    shown = {name for _, name in report.TABLE.findall(page)}
    assert shown == {path.stem for path in (ROOT / "mpi_runs" / "results").glob("*.json")}
    assert report.with_tables(page) == page
