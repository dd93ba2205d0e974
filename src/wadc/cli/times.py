"""Times as they are typed on the command line."""

from datetime import UTC, datetime

from wadc.support.errors import BadInput


def moment_s(text: str, option: str) -> float:
    """An ISO 8601 time, which is in UTC unless it names an offset."""
    try:
        moment = datetime.fromisoformat(text.strip().upper().removesuffix("UTC").strip())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        examples = "2026-01-31T13:05:00Z or 2026-01-31T14:05+01:00"
        raise BadInput(f"{option}: {text!r} is not an ISO 8601 time, such as {examples}") from None
