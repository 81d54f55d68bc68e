"""`dtam-train fit` and `dtam-train validate`, on LightningCLI."""

from itertools import count
from pathlib import Path
from typing import Any

from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.plugins import CheckpointIO

from dtam_torch.checkpoints import KEY, OPTIONS, read_checkpoint, write_checkpoint
from dtam_torch.cli.checks import check_output
from dtam_torch.formats import FileError
from dtam_torch.formats.arrays.pytorch import load_weights

from . import denoising, recovery  # noqa: F401 (A recipe can then give their classes by name.)
from .checkpointing import AtomicCheckpointIO, InitialAndBest
from .devices import resolve_accelerator
from .pictures import PictureData
from .samples import SampleStream
from .task import Task

# The keys that name a file which a run reads.
_FILE_KEYS = ("model.matrix", "model.start", "data.x", "data.y")
# The suffixes of the keys that do not affect a network's validation score.
_UNSCORED_KEYS = ("learning_rate", "workers", "batch_size", "steps_per_epoch")


class FitCLI(LightningCLI):
    """Parses `arguments`, and runs the subcommand that they name."""

    model: Task
    _checkpoints: InitialAndBest | None = None

    def __init__(self, arguments: list[str]) -> None:
        self._arguments = arguments
        super().__init__(
            Task,
            SampleStream,
            subclass_mode_model=True,
            subclass_mode_data=True,
            auto_configure_optimizers=False,
            seed_everything_default=0,
            parser_kwargs={"prog": "dtam-train", "exit_on_error": False},
            trainer_defaults={
                "max_epochs": 10,
                "default_root_dir": "runs",
                "log_every_n_steps": 1,
                "num_sanity_val_steps": 0,
                "enable_model_summary": False,
            },
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        """The Trainer's methods that are commands, each with the arguments that are not flags."""
        own = LightningCLI.subcommands()
        return {name: own[name] | {"weights_only"} for name in ("fit", "validate")}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--export",
            type=str | None,
            help="At the end, write the network, without the optimiser's state, to this file.",
        )
        parser.set_defaults({"data": {"class_path": f"{PictureData.__module__}.PictureData"}})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(self._arguments)
        if self._option("ckpt_path"):
            # LightningCLI opens the file next, and would print a traceback for a bad one.
            _check_resumable(self._option("ckpt_path"))
            if self.config.subcommand == "validate":
                self._use_saved_settings(self._option("ckpt_path"))
        if self._option("trainer.logger") in (False, []):
            self._use_new_folder()
        if self._option("export"):
            inputs = [self._option("ckpt_path"), *(self._option("config") or ())]
            inputs += [self._option(key.replace(".", ".init_args.")) for key in _FILE_KEYS]
            check_output(Path(self._option("export")), inputs=[str(i) for i in inputs if i])

    def _use_saved_settings(self, path: str) -> None:
        """Replace the recipe's network settings, except those on the command line."""
        model = self._option("model.init_args")
        if model is None or "score" not in model:  # A denoiser has no such settings.
            return
        saved = read_checkpoint(path, "DTAMNet")
        names = ("k", "depth", "ridge", "nonneg", "temperature")
        found = {name: saved.settings.get(name, OPTIONS.get(name)) for name in names}
        found["score"] = "none"
        if score := saved.settings.get("score"):
            found["score"] = "shared" if score["shared"] else "per_layer"
            found |= {"score_width": score["width"], "score_by_place": score["n"] is not None}
        if "m" in model and "A" in saved.weights:
            found["m"] = len(saved.weights["A"])
        flags = {word.partition("=")[0].replace(".init_args", "") for word in self._arguments}
        for name, value in found.items():
            if f"--model.{name}" not in flags:
                model[name] = value

    def _use_new_folder(self) -> None:
        """Without a logger to number the runs, a later one would overwrite the first."""
        root = Path(self._option("trainer.default_root_dir") or ".")
        folders = (root / f"version_{number}" if number else root for number in count())
        free = next(folder for folder in folders if not (folder / "config.yaml").exists())
        self.config[self.config.subcommand]["trainer.default_root_dir"] = str(free)

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        options = self.config_init[self.subcommand].trainer
        callbacks, plugins = _as_list(options.callbacks), _as_list(options.plugins)
        has_own = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
        writes = self.subcommand == "fit" and not options.fast_dev_run
        if writes and options.enable_checkpointing is not False and not has_own:
            last = ModelCheckpoint(
                filename="last", save_on_train_epoch_end=True, enable_version_counter=False
            )
            self._checkpoints = InitialAndBest(
                last, f"val/{self.model.metric}", self._scored_settings()
            )
            callbacks = [last, self._checkpoints, *callbacks]
        if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
            plugins.append(AtomicCheckpointIO())
        accelerator = resolve_accelerator(options.accelerator)
        return super().instantiate_trainer(
            callbacks=callbacks, plugins=plugins, accelerator=accelerator, **kwargs
        )

    def _scored_settings(self) -> str:
        """The settings under which two validation scores can be compared."""
        keys = [*self._option("model").items(), *self._option("data").items()]
        return repr(sorted((k, repr(v)) for k, v in keys if not k.endswith(_UNSCORED_KEYS)))

    def fit(self, **kwargs: Any) -> None:
        try:
            self.trainer.fit(**kwargs, weights_only=True)
        finally:
            self._print_paths()
        self._export()

    def _print_paths(self) -> None:
        # Lightning names a file before it writes it, and for a resumed run names the earlier one.
        paths = {"Checkpoint": getattr(self.trainer.checkpoint_callback, "best_model_path", "")}
        if self._checkpoints and self._checkpoints.last.dirpath:
            paths = {
                "Checkpoint": self._checkpoints.path("last"),
                "Best": self._checkpoints.path("best"),
            }
        for name, path in paths.items():
            if self.trainer.is_global_zero and path and get_filesystem(path).exists(path):
                print(f"{name}: {path}")

    def validate(self, **kwargs: Any) -> None:
        self.trainer.validate(**kwargs, weights_only=True)
        self._export()

    def _export(self) -> None:
        if self._option("export") and self.trainer.is_global_zero:
            write_checkpoint(self._option("export"), self.model.saved())
            print(f"Network: {self._option('export')}")

    def _option(self, name: str) -> Any:
        return self.config[self.config.subcommand].get(name)


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list) else [given] if given else []


def _check_resumable(path: str) -> None:
    content = load_weights(path)
    if isinstance(content, dict) and KEY in content and "state_dict" not in content:
        raise FileError(
            f"{path}: it holds only a network, as --export writes it; "
            "--ckpt_path needs the last.ckpt of a run"
        )
