"""Makes the README's terminal output and its picture of a report.

    python docs/make_pictures.py

Needs Chromium or Chrome on the PATH, or named by $CHROMIUM.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parent.parent
PICTURE = ROOT / "docs" / "images" / "report.png"
OUTPUT = re.compile(r"(?<=\$ labbench run cmrr --sim dae\n).*?(?=```)", re.DOTALL)
WINDOW = (1060, 1515)
UNUSED = ("gpu", "quic", "background-networking", "component-update", "sync")


def labbench(folder: Path, *arguments: str) -> str:
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "utf-8"}
    command = [sys.executable, "-m", "labbench", *arguments]
    return subprocess.run(
        command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE, encoding="utf-8"
    ).stdout


def photograph(page: Path, picture: Path) -> None:
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome", "chrome")
    browser = next(filter(None, map(shutil.which, names)), None) or sys.exit("No Chromium found. Set $CHROMIUM.")
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    shot = page.with_suffix(".png")
    options = ["--headless", "--hide-scrollbars", "--no-first-run", *["--no-sandbox"] * as_root]
    options += [f"--disable-{feature}" for feature in UNUSED]
    options += ["--host-resolver-rules=MAP * ~NOTFOUND"]  # the browser itself would call its maker
    options += [f"--user-data-dir={page.parent / 'profile'}", f"--window-size={WINDOW[0]},{WINDOW[1]}"]
    subprocess.run([browser, *options, f"--screenshot={shot}", page.as_uri()], check=True, capture_output=True)
    picture.parent.mkdir(exist_ok=True)
    with Image.open(shot) as image:
        image.convert("RGB").quantize(256, dither=Image.Dither.NONE).save(picture, optimize=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        printed = labbench(folder, "run", "cmrr", "--sim", "dae")
        labbench(folder, "run", "plan", "core", "--sim", "dae", "--out", "core", "--report")
        photograph(next(folder.glob("core/*.html")), PICTURE)
    printed = "".join(line.rstrip() + "\n" for line in printed.splitlines())
    readme = ROOT / "README.md"
    text, found = OUTPUT.subn(lambda _: printed, readme.read_text(encoding="utf-8"))
    if found:
        readme.write_text(text, encoding="utf-8", newline="\n")
    print(printed)


if __name__ == "__main__":
    main()
