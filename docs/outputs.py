"""Rerun the manual's examples, and rewrite the output under them: python -m docs.outputs"""

import contextlib
import io
import pathlib
import re
import shlex
import shutil
import tempfile

from jaxalloc.cli import main

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PICTURES = ("trial.png", "report.png")
_EXAMPLE = re.compile(
    r"```(python|sh)\n((?:(?!```).)*)```(\n\n```text\n(?:(?!```).)*```)?", re.DOTALL
)


def rerun(text):
    """The page with fresh output. Of shell commands, only those that show their output are run."""
    names = {}

    def refreshed(example):
        language, code, shown = example.groups()
        printed = io.StringIO()
        if language == "python":
            with contextlib.redirect_stdout(printed):
                exec(code, names)
        for line in code.splitlines() if language == "sh" and shown else ():
            with contextlib.redirect_stdout(printed := io.StringIO()):  # the last one's is shown
                assert main(shlex.split(line)[1:]) == 0
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```{language}\n{code}```" + (f"\n\n```text\n{output}```" if shown else "")

    return _EXAMPLE.sub(refreshed, text)


if __name__ == "__main__":
    import jax

    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples", "examples")
        for page in PAGES:
            page.write_text(rerun(page.read_text(encoding="utf-8")), encoding="utf-8")
        for picture in PICTURES:
            shutil.copy(picture, ROOT / "docs")
