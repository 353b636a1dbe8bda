"""What moves in a clip: its frames are of low rank, and objects are sparse and smooth.

1. `working.py` shrinks the frames, in luma and chroma, and finds the clip's cuts.
2. `camera.py` aligns them: by a shift if the camera shakes, or an affine map if it travels.
3. `background.py` starts from their median, and fits L to a sample of them.
4. `scene.py` gives a head each frame's differences from the median and from L.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_number
from lrtorch.foreground.background import BackgroundFit, Evidence
from lrtorch.foreground.scene import PLANES, Foreground, MotionDetector, Piece, Shot, pieces_of
from lrtorch.foreground.stream import Stream
from lrtorch.foreground.working import check_is_a_clip, live_pixels, reduction, white_of, working
from lrtorch.imaging.clips import as_ignored, check_frames, each_clip
from lrtorch.imaging.model import ImageDecomposition, ImageModel
from lrtorch.io.masks import MaskReader, as_label
from lrtorch.nn import Example, MaskHead, load_head
from lrtorch.nn.mask_head import HeadChoice
from lrtorch.ops.batches import join, map_tensors
from lrtorch.ops.devices import full_precision, huge_pages_like
from lrtorch.parts import Unused
from lrtorch.penalties import Term
from lrtorch.solvers import Status


class ForegroundModel(ImageModel):
    """X = L + S + N, with the frames as columns. A head reads X - L, and marks what moves.

    Args:
        low_rank: the term on L. With None, L is the frames' median.
        sparse: the term that keeps objects out of L's fit. With no head, it gives the result.
        graph: the term that smooths the residual before that.
        evidence: how a residual is weighed against its noise, for those two terms.
        rounds: the number of rounds in each scene's fit.
        samples: the frames that it is fitted to.
        head: "builtin", a head's file, or None.
        sensitivity: from 0 to 1. Above 0.5 it finds more, with more false alarms.
    """

    task = "foreground"
    sensitivity = 0.5
    solver = None  # it takes its terms' steps itself

    def __init__(
        self,
        low_rank: Any,
        sparse: Term,
        graph: Term | None,
        evidence: Evidence,
        rounds: int,
        samples: int,
        head: HeadChoice = None,
        sensitivity: float = 0.5,
    ) -> None:
        super().__init__()
        check_number("samples", samples, least=8, whole=True)
        check_number("sensitivity", sensitivity, least=1e-6, most=1 - 1e-6)
        self.low_rank = low_rank
        self.sparse = sparse
        self.graph = graph
        self.evidence = evidence
        self.rounds = rounds
        self.samples = samples
        self.head = self.read_head(head)
        self.sensitivity = sensitivity
        self._separation()  # checks its settings

    def unused_settings(self) -> Iterator[Unused]:
        """The settings that have no effect under the others."""
        yield Unused(
            "low_rank.weight sparse.weight",
            "in foreground, where the noise sets each term's step",
            "use evidence.threshold",
        )
        yield Unused(
            "low_rank.method sparse.nonnegative",
            "in foreground, which takes only a term's step on sizes",
            "low_rank.p and low_rank.rank do",
        )
        if self.head is not None:
            condition = "with a head, which needs only to know where the sparse term cuts"
            yield Unused("sparse", condition, "it shapes the map under head=none")

    def forward(self, clips: Tensor | Sequence[Tensor]) -> Any:
        """The `map` of `predict`, which takes the same arguments."""
        return self.predict(clips).map

    def predict(self, clips: Tensor | Sequence[Tensor], ignore: Any = None) -> Foreground:
        """Find what moves in each frame.

        Args:
            clips: a clip (T, C, H, W), a batch (B, T, C, H, W), or a list of clips.
            ignore: a mask (H, W), true where to leave the frames out of the fit and the result.

        Returns:
            A `Foreground`: `map` and `mask` (T, 1, H, W), and `background` (C, H, W).

        Raises:
            InputError: for one frame, unrelated pictures, NaN, or a mask of another size.
        """
        return each_clip(partial(self._whole, ignore=ignore), clips)

    def decomposition(self, images: Any, ignore: Any = None) -> ImageDecomposition:
        """X = L + S + N of one clip. All four are clips (T, C, h, w), at the working size.

        L is each frame's fit by its scene's background. S is X - L where the sparse term keeps it,
        before any head. The status is the worst of the scenes' fits, and there is no history.

        Args:
            images: a clip (T, C, H, W).
            ignore: as in `predict`. There X, L and S are zero.
        """
        check_frames(images, "clip")
        separation = self._separation()
        pieces = []
        statuses = []
        for piece, _ in self._pieces(images, as_ignored(ignore, images)):
            with torch.no_grad(), full_precision(piece.small.device):
                pieces.append(piece.parts(separation))
            statuses.append(map_tensors(lambda x: x[None], piece.scene.status))
        matrix, low_rank, sparse = (x.to(images.device) for x in join(pieces))
        status = (x[0].to(images.device) for x in join(statuses).worst_of(len(statuses)))
        rest = {"noise": matrix - low_rank - sparse, "matrix": matrix, "dim": ((1, 2, 3), (0,))}
        return ImageDecomposition(low_rank, sparse, *status, **rest)  # type: ignore[arg-type]

    def stream(self, ignore: Any = None) -> Stream:
        """A `Stream` to push frames to: for a camera, or a clip too long to hold.

        Args:
            ignore: a mask (H, W), true where to leave the frames out.
        """
        device = None if self._place.is_cpu else self._place.device
        return Stream(self._separation(), self.samples, device, self.head, self.sensitivity, ignore)

    def pieces(self, clip: Tensor, ignore: Any = None) -> Iterator[tuple[Tensor, Shot, int]]:
        """The maps of `predict`, a few frames at a time, with their scene and its length.

        Args:
            clip: (T, C, H, W).
            ignore: a mask (H, W), true where to leave the frames out.
        """
        detector = MotionDetector(self._separation(), self.head, self.sensitivity)
        ignored = as_ignored(ignore, clip)
        for number, (piece, length) in enumerate(self._pieces(clip, ignored)):
            # About twelve frames of a scene make the picture of its background.
            pictured = number % (1 + length // (len(piece.small) * 12)) == 0
            with torch.no_grad(), full_precision(piece.small.device):
                maps = detector.maps(piece, clip[piece.span], ignored, pictured)
            yield maps, piece.scene, length

    def examples(
        self, clip: Tensor, labels: Mapping[int, Any], ignore: Any = None
    ) -> Iterator[Example]:
        """What a head learns from, for `lrtorch.nn.fit_head`.

        Args:
            clip: (T, C, H, W).
            labels: masks of some frames, by their numbers from 0. Void pixels are ignored.
            ignore: as in `predict`.
        """
        check_frames(clip, "clip")
        factor = reduction(*clip.shape[2:])
        for piece, _ in self._pieces(clip, as_ignored(ignore, clip)):
            labelled = [at for at in range(len(piece.small)) if piece.first + at in labels]
            if not labelled:
                continue
            masks = piece.small.new_zeros(len(piece.small), 2, *piece.small.shape[2:])
            for at in labelled:
                label = as_label(labels[piece.first + at], clip, MaskReader(codes=True)).to(masks)
                both = torch.stack([label.nan_to_num(0), label.isfinite().to(label)])
                masks[at] = F.avg_pool2d(both, factor, ceil_mode=True)
            masks, seen = piece.view.laid(masks, piece.live)
            target = masks[:, :1] / masks[:, 1:].clamp_min(1e-3)
            weight = masks[:, 1:] if seen is None else masks[:, 1:] * seen
            with torch.no_grad(), full_precision(masks.device):
                found = piece.planes()
            yield from (Example(found[at], target[at], weight[at]) for at in labelled)

    def read_head(self, choice: HeadChoice) -> MaskHead | None:
        """The head that a `head` setting asks for.

        Args:
            choice: "builtin", a head's file, a head, or None.
        """
        return load_head(choice, self.task)

    def new_head(self) -> MaskHead:
        """An untrained head that reads this model's planes."""
        return MaskHead(self.task, PLANES, (8, 16, 24, 32, 48))

    def _separation(self) -> BackgroundFit:
        return BackgroundFit(self.low_rank, self.sparse, self.graph, self.evidence, self.rounds)

    def _pieces(self, clip: Tensor, ignored: Tensor | None) -> Iterator[tuple[Piece, int]]:
        device = self.device_for(clip)
        white = white_of(clip)
        with torch.no_grad(), full_precision(device):
            small = working(clip, white, device)
            live = live_pixels(small, ignored)
            check_is_a_clip(small, live)
            small = small if live is None else small.mul_(live)
        pieces = pieces_of(small, live, white, self._separation(), self.samples)
        while True:
            # The caller's code runs between pieces, and must not inherit these modes.
            with torch.no_grad(), full_precision(device):
                piece = next(pieces, None)
            if piece is None:
                return
            yield piece

    def _whole(self, clip: Tensor, ignore: Any) -> Foreground:
        shape = len(clip), 1, *clip.shape[2:]
        shaped = torch.zeros((), dtype=torch.float32, device=clip.device).expand(shape)
        with torch.no_grad():
            room = huge_pages_like(shaped)
        soft = shaped.contiguous() if room is None else room
        done = 0
        main, longest = None, 0
        for maps, scene, length in self.pieces(clip, ignore):
            soft[done : done + len(maps)] = maps
            done += len(maps)
            if length > longest:
                main, longest = scene, length
        assert main is not None
        status = Status(*(x.to(clip.device) for x in main.status))
        return Foreground.of(soft, main.picture(clip), status)
