"""The recipes that ship with the package."""

from pathlib import Path


def shipped_recipes() -> dict[str, Path]:
    """Each recipe's file, by name."""
    package = Path(__file__).parent
    # A wheel has them inside this package; a checkout has them beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_recipe(name: str) -> Path:
    """The file `name`; failing that, the shipped recipe called `smoke` or `configs/smoke.yaml`."""
    given = Path(name).expanduser()
    if given.is_file():
        return given
    shipped = shipped_recipes()
    for stem, path in shipped.items():
        if given in (Path(stem), Path("configs", path.name)):
            return path
    raise ValueError(f"{name}: no such file, and not a shipped recipe ({', '.join(shipped)})")
