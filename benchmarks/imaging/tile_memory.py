"""Peak memory of `denoise` on one tile of an accelerator, counted on the CPU.

    python -m benchmarks.imaging.tile_memory

It uses an accelerator's tile and chunk sizes and the PyTorch backend, and adds up the bytes of all
live tensors. A device's allocator and its libraries' workspaces are not counted.
"""

import math
import weakref
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.imaging.noise_kinds import camera_like
from benchmarks.imaging.peers import photograph
from dtam_torch import Denoiser, denoise
from dtam_torch.imaging import patches, tiles


class LiveBytes(TorchDispatchMode):
    """Tracks the `peak` total size of the tensors that are created under it."""

    def __init__(self) -> None:
        super().__init__()
        self.sizes: dict[int, int] = {}
        self.peak = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for leaf in tree_leaves(result):
            if isinstance(leaf, torch.Tensor):
                storage = leaf.untyped_storage()
                if id(storage) not in self.sizes:
                    self.sizes[id(storage)] = storage.nbytes()
                    weakref.finalize(storage, self.sizes.pop, id(storage))
        self.peak = max(self.peak, sum(self.sizes.values()))
        return result


def main() -> None:
    torch.set_num_threads(1)
    model = Denoiser.load()
    model.sparse.coder.backend = "torch"
    for channels in (1, 3):
        side = math.isqrt(4 * tiles.ACCELERATOR_TILE_SAMPLES // channels)
        # Correlated noise that depends on brightness takes the longest path.
        noisy = camera_like(photograph("astronaut", channels == 3), np.random.default_rng(0))
        noisy = np.pad(noisy.reshape(-1, 512, 512), [(0, 0)] + [(0, side - 512)] * 2, "symmetric")
        with (
            patch.object(patches, "_CPU_CHUNK", patches._ACCELERATOR_CHUNK),
            patch.object(tiles, "CPU_TILE_SAMPLES", tiles.ACCELERATOR_TILE_SAMPLES),
            LiveBytes() as count,
        ):
            denoise(noisy, model=model)
        print(f"{noisy.shape}: {count.peak / 1e9:.2f} GB", flush=True)


if __name__ == "__main__":
    main()
