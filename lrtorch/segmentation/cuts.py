"""From the nodes of an image's graph back to its pixels: labels and contours."""

from dataclasses import dataclass
from operator import itemgetter

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lrtorch.errors import InputError, check_number
from lrtorch.imaging.model import by_strips
from lrtorch.imaging.statistics import kmeans, one_hot
from lrtorch.imaging.superpixels import paint
from lrtorch.ops.batches import Batched, join_padded, map_tensors
from lrtorch.ops.devices import full_precision, is_traced, on_host
from lrtorch.ops.multilevel import padded_size
from lrtorch.ops.segments import renumber, take
from lrtorch.ops.spectral import inverse_root
from lrtorch.segmentation.hierarchy import CONTOUR_POWER, Merges


@dataclass(frozen=True)
class Partitions(Batched):
    """A batch of results, on the nodes of their graphs."""

    nodes: Tensor  # (B, H, W), each pixel's node; int32, as a photograph can be huge
    embedding: Tensor  # (B, d, n)
    area: Tensor  # (B, n)
    merges: Merges | None  # without them, cuts are by k-means
    eigenvectors: Tensor | None = None  # (B, k, n), or by normalized cuts of these

    def each(self) -> list["Cuts"]:
        """A `Cuts` for each image."""
        images = (slice(at, at + 1) for at in range(len(self.nodes)))
        return [Cuts(map_tensors(itemgetter(image), self)) for image in images]

    def cut(self, segments: int | None, level: float | None) -> Tensor:
        """Labels (B, 1, H, W), for a number of segments or else a level of the hierarchy."""
        return cut_all([self], segments, level)[0]

    def _groups(self, segments: int | None, level: float | None) -> Tensor:
        """Each node's group (B, n), by any way but k-means."""
        if self.merges is None:
            assert self.eigenvectors is not None and segments is not None
            return normalized_cut(self.eigenvectors, self.area, segments)
        return self.merges.below(level or 0) if segments is None else self.merges.keep(segments)

    def _labels(self, groups: Tensor) -> Tensor:
        """(B, 1, H, W), from the nodes' groups (B, n)."""
        count = self.area.shape[1]
        # Nodes that hold no pixel must not leave gaps in the numbers.
        shown = torch.zeros_like(groups)
        # Strips of 512 rows bound a large picture's memory.
        for rows in self.nodes.split(512, 1):
            shown.scatter_(1, rows.flatten(1).long(), 1)
        groups = torch.where(shown > 0, groups, take(groups, self.nodes[:, 0, :1].long()))
        return self.paint(renumber(groups, count)[:, None])

    def paint(self, values: Tensor) -> Tensor:
        """(B, C, n) -> (B, C, H, W)."""
        nodes = self.nodes
        return by_strips(lambda top, end: paint(values, nodes[:, top:end].long()), *nodes.shape[1:])

    def contours(self) -> Tensor:
        """(B, 1, H, W) in [0, 1]: at each pixel, the stronger of its borders right and below."""

        def strip(start: int, stop: int) -> Tensor:
            nodes = self.nodes[:, start : stop + 1].long()
            right = F.pad(self._on_borders(nodes[..., :-1], nodes[..., 1:]), (0, 1))
            below = F.pad(self._on_borders(nodes[:, :-1], nodes[:, 1:]), (0, 0, 0, 1))
            return torch.maximum(right, below)[:, : stop - start]

        return by_strips(strip, *self.nodes.shape[1:])[:, None]

    def _on_borders(self, first: Tensor, second: Tensor) -> Tensor:
        """`_strength` of pairs of pixels. The CPU skips those within one node, which are most."""
        if is_traced(first) or not on_host(first):
            return self._strength(first, second)
        crossing = [row.nonzero()[:, 0] for row in (first != second).flatten(1)]
        places = pad_sequence(crossing, batch_first=True)
        ends = (x.flatten(1).gather(1, places) for x in (first, second))
        strength = self._strength(*ends)
        everywhere = strength.new_zeros(first.shape)
        return everywhere.flatten(1).scatter_(1, places, strength).view(first.shape)

    def _strength(self, first: Tensor, second: Tensor) -> Tensor:
        """The strength of the contour between nodes (B, ...)."""
        if self.merges is not None:
            return self.merges.height(first, second)
        jump = paint(self.embedding, first) - paint(self.embedding, second)
        return jump.square_().sum(1).clamp_max_(1) ** (CONTOUR_POWER / 2)


def cut_all(stacks: list[Partitions], segments: int | None, level: float | None) -> list[Tensor]:
    """The labels of stacks with one `padded_size`, whose k-means is one batch."""
    first = stacks[0]
    if segments is not None:
        most = min(each.area.shape[1] for each in stacks)
        check_number("segments", segments, least=1, most=most, whole=True)
    elif first.merges is None:
        raise InputError("level needs a hierarchy, as pfe_ucm builds; give segments")
    else:
        check_number("level", level, least=0)
    with full_precision(first.area.device):
        if segments is not None and first.merges is None and first.eigenvectors is None:
            groups = _clusters(stacks, segments)
        else:
            groups = [each._groups(segments, level) for each in stacks]
    return [each._labels(own) for each, own in zip(stacks, groups, strict=True)]


def _clusters(stacks: list[Partitions], count: int) -> list[Tensor]:
    counts, nodes = zip(*(each.area.shape for each in stacks), strict=True)
    length = padded_size(nodes[0])
    points = join_padded([each.embedding for each in stacks], length)
    area = join_padded([each.area for each in stacks], length)
    sizes = [size for size, images in zip(nodes, counts, strict=True) for _ in range(images)]
    # Once clusters are clear, centres go to outliers: people mark small things, not halves of a
    # sky.
    labels = kmeans(points, area, count, iterations=8, least_gain=0.02, sizes=sizes)
    return [own[:, :size] for own, size in zip(labels.split(counts), nodes, strict=True)]


@dataclass(frozen=True)
class Cuts:
    """One image's result, which can be cut again at little cost.

    Attributes:
        partitions: a batch of one.
    """

    partitions: Partitions

    def cut(self, segments: int | None = None, level: float | None = None) -> Tensor:
        """Cut the image into regions. Give one of the two arguments.

        Args:
            segments: the most regions.
            level: from 0 to 1, for a model with a hierarchy. Weaker contours are merged away.

        Returns:
            Labels (1, H, W), from 0.

        Raises:
            InputError: for both arguments or neither, or for a level with no hierarchy.
        """
        if (segments is None) == (level is None):
            raise InputError("cut takes either segments or level")
        return self.partitions.cut(segments, level)[0]

    def embedding(self) -> Tensor:
        """The image's embedding, (d, H, W) in [0, 1]."""
        return self.partitions.paint(self.partitions.embedding)[0]


def enlarge(labels: Tensor, small: Tensor, photo: Tensor) -> Tensor:
    """Carry (B, h, w) labels of the (B, 3, h, w) image to the photograph's size.

    Each pixel takes the label of the likest of the four around it, so borders follow edges.
    """
    height, width = photo.shape[2:]
    rows, columns = labels.shape[1:]
    down, across = (
        (torch.arange(size, device=labels.device) + 0.5) * (few / size) - 0.5
        for size, few in ((height, rows), (width, columns))
    )
    labels = labels.int()
    if height * width < 2 * rows * columns:
        return labels[:, down.round().long().clamp(0, rows - 1)][
            :, :, across.round().long().clamp(0, columns - 1)
        ]

    def strip(start: int, stop: int) -> Tensor:
        wanted = down[start:stop]
        best = None
        for y in (wanted.floor().clamp(0, rows - 1), wanted.ceil().clamp(0, rows - 1)):
            for x in (across.floor().clamp(0, columns - 1), across.ceil().clamp(0, columns - 1)):
                label, colour = (v[..., y.long(), :][..., x.long()] for v in (labels, small))
                cost = colour.sub_(photo[:, :, start:stop]).square_().sum(1)
                cost += 0.01 * ((y - wanted).square()[:, None] + (x - across).square())
                if best is not None:
                    label = torch.where(cost < best[1], label, best[0])
                    cost = cost.minimum(best[1])
                best = label, cost
        return label

    return by_strips(strip, height, width)


def normalized_cut(eigenvectors: Tensor, area: Tensor, count: int) -> Tensor:
    """Labels (B, n), from the graph's lowest eigenvectors (B, d, n), the constant one first.

    X is the first `count` of them, with each node's row at unit length. It repeats

        labels = argmax X R;   R = the rotation that brings X nearest to the labels

    from an R of nodes whose rows are as near orthogonal as can be found.

    References:
        Yu and Shi, Multiclass Spectral Clustering, 2003.
    """
    rows = F.normalize(eigenvectors[:, :count], dim=1).mT
    count = rows.shape[-1]
    rotation = _orthogonal_rows(rows, area).mT
    shares = area / area.sum(1, keepdim=True)
    for _ in range(12):
        labels = (rows @ rotation).argmax(-1)
        sums = one_hot(labels, count, shares) @ rows
        sums = sums / torch.linalg.matrix_norm(sums, keepdim=True).clamp_min(1e-12)
        # A pull towards the last rotation keeps it defined if a segment is empty.
        rotation = _polar(sums.mT + 3e-3 * rotation)
    return (rows @ rotation).argmax(-1)


def with_constant(eigenmaps: Tensor, degree: Tensor) -> Tensor:
    """(B, d + 1, n): the constant eigenvector, then eigenmaps (B, n, d) of degrees (B, n, 1)."""
    constant = degree.sum(1, keepdim=True).clamp_min(1e-20).rsqrt().expand_as(degree)
    return torch.cat([constant, eigenmaps], 2).mT


def _polar(x: Tensor) -> Tensor:
    for _ in range(2):  # the Gram matrix squares the condition, and a second pass mends that
        x = x @ inverse_root(x.mT @ x)
    return x


def _orthogonal_rows(rows: Tensor, area: Tensor) -> Tensor:
    """(B, k, k): the largest node's row, and then each time the least like those so far."""
    picked = []
    likeness = torch.zeros_like(area)
    node = area.argmax(1)
    for _ in range(rows.shape[-1]):
        picked.append(rows.gather(1, node[:, None, None].expand(-1, 1, rows.shape[-1])))
        likeness = likeness + (rows * picked[-1]).sum(-1).abs()
        node = likeness.argmin(1)
    return torch.cat(picked, 1)
