"""A user's training script, which test_training.py runs under torchrun: FOLDER and EPOCHS."""

import sys
from pathlib import Path

import torch
import torch.distributed as dist
from samples import object_photo, tensor
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler

import lrtorch
from lrtorch.training import Frozen, PseudoLabelDataset


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.teacher = Frozen(lrtorch.create_model("salient_objects"))
        self.student = nn.Conv2d(3, 1, 1)

    def forward(self, images):
        return self.student(images / 64 - 2), self.teacher(images)


def train(folder, epochs):
    torch.manual_seed(0)
    network = Network().train()
    optimiser = torch.optim.Adam(network.parameters(), 0.3)
    checkpoint, first = folder / "checkpoint.pt", 0
    if checkpoint.exists():
        weights, moments, first = torch.load(checkpoint)
        network.load_state_dict(weights)
        optimiser.load_state_dict(moments)
    photos = [tensor(object_photo(seed)[0]) for seed in range(8)]
    dataset = PseudoLabelDataset(photos, network.teacher, folder / "cache").fill(progress=False)
    sampler = DistributedSampler(dataset)
    parallel = nn.parallel.DistributedDataParallel(network)
    for epoch in range(first, epochs):
        sampler.set_epoch(epoch)
        for images, masks, _ in DataLoader(dataset, 2, sampler=sampler, num_workers=1):
            with torch.autocast("cpu", torch.bfloat16):
                logits, taught = parallel(images)
                loss = nn.functional.binary_cross_entropy_with_logits(logits, masks.float())
            assert ((taught >= 0.5) == masks).float().mean() > 0.999
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        if dist.get_rank() == 0:
            state = network.state_dict(), optimiser.state_dict(), epoch + 1
            torch.save(state, checkpoint)
    dist.barrier()


if __name__ == "__main__":
    dist.init_process_group("gloo")
    for folder, epochs in zip(sys.argv[1::2], sys.argv[2::2], strict=True):
        train(Path(folder), int(epochs))
    dist.destroy_process_group()
