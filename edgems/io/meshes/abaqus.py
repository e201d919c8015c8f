"""Abaqus and CalculiX input files: the instances' meshes as one, and their sets as its groups.

meshio lacks the heat-transfer elements. meshlane drops plane-strain elements and all surfaces, and
merges the sets of one name from different instances.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edgems.io.meshes import abaqus_elements, abaqus_surfaces
from edgems.io.meshes.abaqus_cards import Card, key, read_cards
from edgems.io.meshes.abaqus_scopes import NONE, Scope, scopes
from edgems.io.meshes.listing import Listing, of_points
from edgems.io.opening import File
from edgems.io.request import Request

# Groups are numbered by these, and then in the file's order.
_RANKS = {"ELSET": 0, "MATERIAL": 0, "SURFACE": 1, "NSET": 2, "NODE SURFACE": 3}


class _GroupSet(NamedTuple):
    """A set that becomes a group. Materials belong to the whole model, and so to the assembly."""

    scope: Scope
    kind: str
    name: str

    @property
    def members(self) -> np.ndarray:
        return self.scope.sets[self.kind, key(self.name)]


def read_abaqus(file: File, request: Request) -> Listing:
    """An instance's set is named INSTANCE.SET. A section's material names its elements too."""
    cards, ties = read_cards(file.text)
    return replace(_Assembly(scopes(cards)).listing, ties=ties)


class _Assembly:
    def __init__(self, every: list[Scope]) -> None:
        self.listing, self._assembly = Listing("Abaqus", np.empty((0, 3))), every[-1]
        self._shown: dict[tuple[int, str, str], _GroupSet] = {}
        for scope in every:
            self._add_mesh(scope)
        for scope in every:
            self._add_sets(scope)
        for shown in sorted(self._shown.values(), key=lambda shown: _RANKS[shown.kind]):
            self._add_group(shown)

    def _add(self, scope: Scope, card: Card, kind: str, name: str, members: np.ndarray) -> None:
        if name:
            before = scope.sets.get((kind, key(name)), NONE)
            scope.sets[kind, key(name)] = np.union1d(before, members)
            if "INTERNAL" not in card.options:
                self._shown.setdefault((id(scope), kind, key(name)), _GroupSet(scope, kind, name))

    def _add_mesh(self, scope: Scope) -> None:
        listing, points = self.listing, [np.empty((0, 3))]
        scope.starts = {"NSET": len(listing.points), "ELSET": len(listing.dimensions())}
        scope.numbers = {"NSET": NONE, "ELSET": NONE}

        def add_numbers(card: Card, kind: str, numbers: np.ndarray) -> None:
            places = scope.starts[kind] + len(scope.numbers[kind]) + np.arange(len(numbers))
            scope.numbers[kind] = np.concatenate([scope.numbers[kind], numbers])
            self._add(scope, card, kind, card.options.get(kind, ""), places)

        for card in scope.cards:
            if card.name == "SYSTEM" and len(card.numbers()):
                raise card.error("moves nodes, and is not applied: export the mesh without it")
            if card.name == "NODE":
                numbers, some = abaqus_elements.nodes(card)
                add_numbers(card, "NSET", numbers)
                points.append(some)
        own = np.concatenate(points)
        own = abaqus_elements.placed(scope.instance, own) if scope.instance else own
        listing.points = np.concatenate([listing.points, own])
        for card in (card for card in scope.cards if card.name == "ELEMENT"):
            cell, numbers, nodes = abaqus_elements.elements(card)
            listing.blocks.append(listing.block(cell, scope.nodes(card, nodes)))
            add_numbers(card, "ELSET", numbers)

    def _add_sets(self, scope: Scope) -> None:
        """Sections and surfaces may name sets that are defined after them."""
        sections = []
        for card in scope.cards:
            if card.name in ("NSET", "ELSET"):
                members = scope.members(card, card.name)
                if card.name == "NSET" and "ELSET" in card.options:
                    blocks = self.listing.at(members)
                    members = np.concatenate([NONE, *(block.nodes.ravel() for block in blocks)])
                self._add(scope, card, card.name, card.options.get(card.name, ""), members)
            elif card.name == "SECTION" and {"MATERIAL", "ELSET"} <= card.options.keys():
                self._add(self._assembly, card, "MATERIAL", card.options["MATERIAL"], NONE)
                sections.append(card)
        for card in sections:
            members = scope.named(card, "ELSET", card.options["ELSET"])
            self._add(self._assembly, card, "MATERIAL", card.options["MATERIAL"], members)
        for card in scope.cards:
            if card.name == "SURFACE" and (surface := self._surface(scope, card)):
                self._add(scope, card, surface[0], card.options.get("NAME", ""), surface[1])

    def _surface(self, scope: Scope, card: Card) -> tuple[str, np.ndarray] | None:
        """Its kind and members. Cropped and analytical surfaces make no group."""
        kind = card.in_full(card.options.get("TYPE", "ELEMENT"), ("ELEMENT", "NODE"))
        if "COMBINE" in card.options:
            return abaqus_surfaces.combined(card, scope)
        if kind == "NODE":
            return "NODE SURFACE", scope.listed(card, "NSET", abaqus_surfaces.first_fields(card))
        if kind == "ELEMENT" and "CROP" not in card.options:
            return "SURFACE", abaqus_surfaces.members(card, scope, self.listing)
        return None

    def _namesakes(self, shown: _GroupSet, kind: str) -> list[_GroupSet]:
        return [other for (_, *at), other in self._shown.items() if at == [kind, key(shown.name)]]

    def _add_group(self, shown: _GroupSet) -> None:
        """A material or a surface of nodes yields its name to a different set that has it."""
        scope, kind, name = shown
        if kind == "MATERIAL" and (sets := self._namesakes(shown, "ELSET")):
            if len(np.setxor1d(np.concatenate([s.members for s in sets]), shown.members)):
                name = f"material.{name}"
            elif len(sets) == 1:
                return
        if kind == "NODE SURFACE" and ("NSET", key(name)) in scope.sets:
            name = f"surface.{name}"
        if scope is not self._assembly and scope.name:
            name = f"{scope.name}.{name}"
            self.listing.short_names[name] = name.removeprefix(f"{scope.name}.")
        if kind in ("NSET", "NODE SURFACE"):
            self.listing.add_set(name, of_points(shown.members))
        elif kind == "SURFACE":
            self.listing.add_set(name, abaqus_surfaces.blocks(self.listing, shown.members))
        else:
            self.listing.add_set(name, self.listing.at(shown.members))
