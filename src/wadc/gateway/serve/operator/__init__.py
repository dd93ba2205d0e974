"""Who may arm, and on what conditions: the operator's socket, claims on actuators, and their test results."""

from wadc.gateway.serve.operator.claims import claim_actuators
from wadc.gateway.serve.operator.console import ask, serve
from wadc.gateway.serve.operator.tested import untested

__all__ = ["ask", "claim_actuators", "serve", "untested"]
