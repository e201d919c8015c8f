"""The barriers between blocks. Not collective."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edgems.io.corner_points.connections import Connections, connections
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.corner_points.pieces import Division
from edgems.text import counted
from edgems.upscaling.coarse_deck import compartments
from edgems.upscaling.coarse_deck.faces import FaceFactors, by_face
from edgems.upscaling.coarse_deck.fine import FineModel
from edgems.upscaling.coarse_deck.inside import moved_to_faces
from edgems.upscaling.coarse_deck.trial import Trial

BYTES = 1000  # for a fine cell
_LEFT_BY_SEALS = 0.8  # the share of each flow that moving the level seals must leave


class CoarseDeck(NamedTuple):
    """``lines`` are for the head of its file."""

    grid: CornerGrid
    lines: list[str]
    remarks: list[str]


def with_multipliers(grid: CornerGrid, division: Division, coarse: CornerGrid) -> CoarseDeck:
    """From a ``coarse`` grid that has the blocks' own κ."""
    model = FineModel(grid, division)
    upright, every = (compartments.shares_of(model, upright_only=x) for x in (True, False))
    coarse, moved = moved_to_faces(model, coarse, upright.argmax(axis=1))
    between, trial = connections(coarse), Trial(model, coarse)
    faces = FaceFactors(between, *np.ones((2, 3, model.count)))
    faces = faces.lowered(_factors(between, moved + _on_faces(model)))
    faces, _ = compartments.sealed(model, faces, upright)
    sealed, parts = compartments.sealed(model, faces, every)
    faces = faces if trial.chokes(faces, sealed, _LEFT_BY_SEALS) else sealed
    faces = trial.tightened(faces)
    flows, far = trial.in_words(faces)
    remarks = compartments.remarks(model, parts, faces.connections)
    blocks = counted(count := int(moved.any(axis=(0, 1)).sum()), "block")
    lines = [f"in {blocks}, a barrier has moved from κ to a multiplier"] * bool(count)
    lines = [f"{text[0].upper()}{text[1:]}." for text in lines + flows + remarks]
    lines += ["In Eclipse, MULTX- and its kin need GRIDOPTS."] * bool((faces.minus < 1).any())
    remarks += [f"{text}: more blocks would bring it nearer to 1" for text in flows * far]
    multipliers = np.stack(faces[1:], axis=1).reshape(coarse.multipliers.shape)
    return CoarseDeck(replace(coarse, multipliers=multipliers), lines, remarks)


def _on_faces(model: FineModel) -> np.ndarray:
    """By end, axis and block: the resistance that fine multipliers add to the links across a face.

    It is infinite for a face that no link crosses.
    """
    fine, count = model.connections, model.count
    fine = fine._replace(low=model.block[fine.low], high=model.block[fine.high])
    fine = fine.where(fine.low != fine.high)
    # A fault inside a column of blocks makes detours from one of them to a lower one.
    detour = (fine.axis < 2) & ((fine.low - fine.high) % (count // model.division.blocks[2]) == 0)
    upper, lower = np.minimum(fine.low, fine.high), np.maximum(fine.low, fine.high)
    low, high = np.where(detour, upper, fine.low), np.where(detour, lower, fine.high)
    axis = np.where(detour, 2, fine.axis)
    free, actual = (by_face(axis, low, x, count) for x in (fine.free * ~detour, fine.actual))
    with np.errstate(divide="ignore"):
        added = (1 / actual - np.where(free > 0, 1 / free, 0.0)).clip(0)
    return np.array([np.where(by_face(axis, high, fine.actual, count) > 0, 0.0, np.inf), added])


def _factors(between: Connections, added: np.ndarray) -> np.ndarray:
    """For each connection, from the resistances that are ``added`` to whole faces."""
    low, high, axis, free, _ = between
    entering, leaving = (
        added[end, axis, block] * by_face(axis, block, free, added.shape[2])[axis, block]
        for end, block in enumerate((high, low))
    )
    return 1 / (1 + entering + leaving)
