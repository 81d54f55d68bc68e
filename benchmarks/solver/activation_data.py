"""Token vectors from a middle layer of a language model, and two dictionaries for them."""

import time
from pathlib import Path
from pydoc_data.topics import topics
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, normalize

MODEL, LAYER = "sentence-transformers/all-MiniLM-L6-v2", 3
K, ATOMS = 32, 8192
_WINDOW, _HELD_OUT_EVERY = 128, 10


class Activations(NamedTuple):
    """Centred tokens `(count, 384)`, and dictionaries `(atoms, 384)` with unit rows.

    `encoded` is the autoencoder's own explained variance of the held-out tokens.
    """

    train: Tensor
    held_out: Tensor
    sampled: Tensor
    decoder: Tensor
    encoded: float


def load(cache: Path, seconds: float = 60) -> Activations:
    """Read `cache`, or make it: the autoencoder is trained for so many `seconds` of CPU time."""
    if not cache.exists():
        train, held_out = _tokens()
        decoder, encoded = _autoencoder(train, held_out, seconds)
        made = Activations(train, held_out, sampled_atoms(train, ATOMS), decoder, encoded)
        torch.save(made._asdict(), cache)
    return Activations(**torch.load(cache))


def sampled_atoms(train: Tensor, n: int) -> Tensor:
    """The first `n` of the tokens, which are shuffled."""
    return normalize(train[:n], dim=1)


def explained_variance(y: Tensor, estimate: Tensor) -> float:
    return float(1 - (y - estimate).square().sum() / (y - y.mean(0)).square().sum())


@torch.no_grad()
def _tokens() -> tuple[Tensor, Tensor]:
    """Python's own manual, less repeated paragraphs. Whole windows of text are held out."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL)
    model.encoder.layer = model.encoder.layer[:LAYER]
    paragraphs = (" ".join(p.split()) for text in topics.values() for p in text.split("\n\n"))
    prose = [p for p in dict.fromkeys(paragraphs) if sum(map(str.isalpha, p)) > 0.7 * len(p)]
    pieces = tokenizer(prose, add_special_tokens=False, verbose=False)["input_ids"]
    ids = torch.tensor([token for piece in pieces for token in piece]).unfold(0, _WINDOW, _WINDOW)
    ids = nn.functional.pad(ids, (1, 0), value=tokenizer.cls_token_id)
    ids = nn.functional.pad(ids, (0, 1), value=tokenizer.sep_token_id)
    vectors = torch.cat([model(part).last_hidden_state[:, 1:-1] for part in ids.split(16)])
    held = torch.arange(len(vectors)) % _HELD_OUT_EVERY == 0
    mean, generator = vectors[~held].mean((0, 1)), torch.Generator().manual_seed(0)
    train, held_out = ((vectors[rows] - mean).flatten(0, 1) for rows in (~held, held))
    return (
        train[torch.randperm(len(train), generator=generator)],
        held_out[torch.randperm(len(held_out), generator=generator)],
    )


def _autoencoder(train: Tensor, held_out: Tensor, seconds: float) -> tuple[Tensor, float]:
    """The decoder of a TopK sparse autoencoder, and its own explained variance."""
    generator = torch.Generator().manual_seed(0)
    decoder = nn.Parameter(normalize(torch.randn(ATOMS, train.shape[1], generator=generator)))
    encoder, bias = nn.Parameter(decoder.detach().clone()), nn.Parameter(torch.zeros(ATOMS))
    optimiser = torch.optim.Adam([encoder, bias, decoder], lr=3e-3, fused=True)

    def rebuilt(y: Tensor) -> Tensor:
        values, indices = torch.addmm(bias, y, encoder.T).topk(K, sorted=False)
        return embedding_bag(indices, decoder, per_sample_weights=values.relu(), mode="sum")

    end = time.process_time() + seconds
    while time.process_time() < end:
        y = train[torch.randint(len(train), (512,), generator=generator)]
        optimiser.zero_grad()
        (rebuilt(y) - y).square().mean().backward()
        optimiser.step()
        decoder.data = normalize(decoder.data)
    with torch.no_grad():
        return decoder.detach(), explained_variance(held_out, rebuilt(held_out))
