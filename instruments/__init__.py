"""Roles, links, drivers and boards, and the simulated bench on the far side of the wire."""
