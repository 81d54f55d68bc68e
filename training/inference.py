"""`dtam-train predict`: denoise a folder, with its images divided among the devices."""

from pathlib import Path
from typing import Literal

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser
from torch.utils.data import DataLoader
from typer import BadParameter

from dtam_torch.cli.commands import parse_sigma
from dtam_torch.cli.console import printable, report
from dtam_torch.cli.images_job import Job, denoising, run_one
from dtam_torch.formats import FileError, list_images
from dtam_torch.imaging import Denoiser
from dtam_torch.imaging.noise.estimation import NOISES

from .devices import resolve_accelerator


def predict(arguments: list[str]) -> None:
    """Parse the subcommand's `arguments`, and run it."""
    parser = LightningArgumentParser(
        prog="dtam-train predict", description=__doc__, exit_on_error=False
    )
    parser.add_argument("folder", type=str, help="The noisy images.")
    parser.add_argument("-o", "--output", type=str, required=True, help="The results' folder.")
    parser.add_argument("--checkpoint", type=str | None, help="By default, the shipped weights.")
    parser.add_argument("--noise", type=Literal[tuple(NOISES)], default="auto")
    parser.add_argument("--sigma", type=str | None, help="As 25, 25/255 or 0.098; or estimated.")
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults({"trainer.logger": False, "trainer.enable_progress_bar": False})
    options = parser.parse_args(arguments)
    try:
        sigma = None if options.sigma is None else parse_sigma(options.sigma)
    except BadParameter as error:
        raise ValueError(f"--sigma {error}") from error

    task = FolderDenoising(
        Denoiser.load(options.checkpoint),
        Path(options.folder).expanduser(),
        Path(options.output).expanduser(),
        options.noise,
        sigma,
    )
    # The task divides the images, as Lightning's sampler fails if a process gets none.
    settings = {**parser.instantiate(options).trainer, "use_distributed_sampler": False}
    settings["accelerator"] = resolve_accelerator(settings["accelerator"])
    Trainer(**settings).predict(task, return_predictions=False)


class FolderDenoising(LightningModule):
    """Writes each image of `folder` to `output` under its own name, from exactly one process."""

    def __init__(
        self, network: Denoiser, folder: Path, output: Path, noise: str, sigma: float | None
    ) -> None:
        super().__init__()
        self.network, self.output, self.noise, self.sigma = network, output, noise, sigma
        self.images = list_images(folder)
        self.failures = 0
        self.allow_zero_length_dataloader_with_multiple_devices = True
        if output.exists() and output.samefile(folder):
            raise FileError(
                f"{output}: the output would overwrite the input; choose another folder"
            )
        output.mkdir(parents=True, exist_ok=True)

    def predict_dataloader(self) -> DataLoader:
        share = self.images[self.global_rank :: self.trainer.world_size]
        return DataLoader([str(path) for path in share], batch_size=None)  # type: ignore[arg-type]

    def predict_step(self, source: str, index: int) -> None:
        target = self.output / Path(source).name
        try:
            restore = denoising(self.network, self.noise, self.sigma)
            found = run_one(Job(Path(source), target, None), restore)
        except ValueError as error:
            report("error", error)
            self.failures += 1
        else:
            # In one write, so that the lines of two processes never mix.
            print(printable(f"{source}: {found}. Wrote {target}") + "\n", end="", flush=True)

    def teardown(self, stage: str) -> None:
        # Unlike the hooks of the loop, this one also runs in a process that had no image.
        # The module is back on the CPU by now, where NCCL cannot reduce.
        own = torch.tensor(self.failures, device=self.trainer.strategy.root_device)
        failures = int(self.trainer.strategy.reduce(own, reduce_op="sum"))
        if failures and self.trainer.is_global_zero:
            raise FileError(f"{failures} of {len(self.images)} images failed; the rest are done")
