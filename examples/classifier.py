"""Train a dictionary for classification, with DTAMNet as the first layer of the classifier.

Each 8 × 8 image of a digit is coded with 5 of 64 atoms, and a linear layer classifies the code.
The ridge keeps the codes stable while the atoms change. Without it the accuracy is lower.
"""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, normalize

from dtam_torch import DTAMNet
from dtam_torch.checkpoints import save_network

STEPS = 300
torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
train, test = torch.randperm(len(images)).tensor_split([1000])
images = (images - images[train].mean(0)).float() / 16

atoms = nn.Parameter(normalize(images[train[:64]]).T.contiguous())
coder, head = DTAMNet(atoms, k=5, depth=3, gamma=0.5, ridge=2), nn.Linear(64, 10)
model = nn.Sequential(coder, head)

groups = [{"params": coder.parameters(), "lr": 0.01}, {"params": head.parameters(), "lr": 0.06}]
optimiser = torch.optim.AdamW(groups, weight_decay=0.05)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
for _ in range(STEPS):
    rows = train[torch.randint(len(train), (128,))]
    noisy = images[rows] + 0.15 * torch.randn(len(rows), 64)  # Reduces overfitting.
    loss = cross_entropy(model(noisy), labels[rows])
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()

with torch.no_grad():
    accuracy = (model(images[test]).argmax(-1) == labels[test]).float().mean().item()
print(f"test accuracy: {accuracy:.1%}")
save_network(coder, "digit-coder.pt")

figure, axes = plt.subplots(3, 10, figsize=(8, 2.8), layout="constrained")
for digit, weights in enumerate(head.weight.detach()):
    axes[0, digit].set_title(str(digit))
    for axis, index in zip(axes[:, digit], weights.abs().topk(3).indices, strict=True):
        axis.imshow((atoms.detach()[:, index] * weights[index]).view(8, 8), cmap="gray_r")
        axis.set_axis_off()
figure.savefig("classifier.png", dpi=100)
