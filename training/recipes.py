"""The recipes that ship with the package."""

from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from pathlib import Path


def shipped_recipes() -> dict[str, Path]:
    """Each recipe's file, by name."""
    package = Path(__file__).parent
    # A wheel has them inside this package; a checkout has them beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_recipe(name: str) -> Path:
    """The file `name`, or else a shipped recipe, named as `smoke` or `configs/smoke.yaml`."""
    given = Path(name).expanduser()
    if given.is_file():
        return given
    shipped = shipped_recipes()
    for stem, path in shipped.items():
        if given in (Path(stem), Path("configs", path.name)):
            return path
    raise ValueError(f"{name}: no such file, and not a shipped recipe ({', '.join(shipped)})")


def config_argument(name: str) -> str:
    """Check that the recipe `name` is a YAML mapping, and return the value for `--config`."""
    import yaml

    path = find_recipe(name)
    with path.open("rb") as file:
        try:
            content = yaml.compose(file, yaml.SafeLoader)
        except yaml.reader.ReaderError as error:
            raise ValueError(
                f"{path}: not readable as text near byte {error.position}; save it as UTF-8"
            ) from error
        except yaml.YAMLError as error:
            raise ValueError(f"{path}: not valid YAML: {error}") from error
    if not isinstance(content, yaml.MappingNode):
        raise ValueError(f"{path}: it holds no keys, such as model, data or trainer")
    # PowerShell's `>` writes UTF-16, which the parser cannot open; but it takes text as well.
    raw = path.read_bytes()
    return raw.decode("utf-16") if raw.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else str(path)
