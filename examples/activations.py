"""Replace a language model's activations by sparse, non-negative codes, and compare its loss.

A small character model is trained here, so nothing is downloaded. The hooks work on any module.
"""

from pydoc_data.topics import topics

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, embedding_bag

from dtam_torch import DTAMNet, learn_dictionary

torch.manual_seed(0)
context, d, atoms, k = 4, 64, 512, 8
text = " ".join(" ".join(topics.values()).split()).encode("ascii", "ignore")
windows = torch.tensor(list(text)).unfold(0, context + 1, context + 1)
held_out, train = windows[torch.randperm(len(windows))].tensor_split([2000])

model = nn.Sequential(
    nn.Embedding(128, 16), nn.Flatten(), nn.Linear(16 * context, d), nn.GELU(), nn.Linear(d, 128)
)


def loss(batch: Tensor) -> Tensor:
    return cross_entropy(model(batch[:, :-1]).float(), batch[:, -1])


optimiser = torch.optim.Adam(model.parameters(), lr=0.01)
for batch in train.split(256):
    optimiser.zero_grad()
    loss(batch).backward()
    optimiser.step()
model.requires_grad_(False).bfloat16()
layer = model[3]

# 1. Collect the layer's activations, and learn a decoder with one atom in each row.
collected = []
with layer.register_forward_hook(lambda module, inputs, output: collected.append(output)):
    loss(train[:30_000])
mean = collected[0].float().mean(0)
decoder = learn_dictionary(collected[0] - mean, atoms, k, steps=20, nonneg=True).T.bfloat16()

# 2. Replace the activations by their approximation from k atoms.
net, rows = DTAMNet(decoder.T, k, nonneg=True), decoder.float()
explained = []


def approximate(module: nn.Module, inputs: tuple[Tensor], output: Tensor) -> Tensor:
    codes = net.solve(output - mean, sparse=True)
    explained.append(1 - codes.residual_norm.square().sum() / (output - mean).square().sum())
    rebuilt = embedding_bag(codes.indices, rows, per_sample_weights=codes.values, mode="sum")
    return (rebuilt + mean).to(output.dtype)


original = loss(held_out)
with layer.register_forward_hook(approximate):
    coded = loss(held_out)
with layer.register_forward_hook(lambda module, inputs, output: mean.to(output).expand_as(output)):
    ablated = loss(held_out)

print(f"{k} of {atoms} atoms explain {explained[0]:.1%} of the variance of held-out activations.")
print(f"Loss: {original:.3f} as trained, {coded:.3f} with the codes, {ablated:.3f} with the mean.")
