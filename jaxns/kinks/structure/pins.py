"""Finds the kinks that can pin entries of x: those whose every argument reads just one entry."""

from __future__ import annotations

from jaxns.kinks.graph import Node, Program
from jaxns.kinks.interpret import site_nodes
from jaxns.kinks.rules.basic import Ball, Interval
from jaxns.kinks.rules.limits import Limit
from jaxns.kinks.structure.linearity import ENTRYWISE, MOVES, affine


def pinning(program: Program) -> tuple[int, ...]:
    """Their positions among the sites."""
    straight, copies = affine(program), {program.inputs[0]}
    for node in program.nodes:
        live = {child for child in node.inputs if child.live}
        scales = node.name in (*ENTRYWISE, "mul", "div") and len(live) == 1
        if node in straight and live <= copies and (scales or node.name in (*MOVES, "pick")):
            copies.add(node)

    def pins(node: Node) -> bool:
        rule = node.params["rule"] if node.name == "kink" else None
        return (isinstance(rule, Interval | Limit) or rule == Ball()) and node.inputs[0] in copies

    return tuple(i for i, node in enumerate(site_nodes(program)) if pins(node))
