"""Tells a PMU whose clock runs ahead from a host whose clock lags: in the second case most sources agree."""

import math

PERIOD_S = 2.0
VOTE_S = 10.0  # for which a silent source still has a say
PATIENCE_S = 30.0  # before a leap ahead is believed, if the host's clock has not moved
SLACK_S, SLACK_WHEN_OFF_S = 0.05, 0.5


class FleetClock:
    """A lead is a frame's timestamp less its arrival time."""

    def __init__(self) -> None:
        self._votes: dict[int, tuple[float, float]] = {}  # each source's lead, and when it was heard
        self._least_leads_s: dict[int, float] = {}  # in this period
        self._judged_s = self._polled_s = self._agreed_s = -math.inf
        self.max_lead_s = SLACK_S

    def is_ahead(self, source: int, lead_s: float) -> bool:
        if lead_s < self._least_leads_s.get(source, math.inf):
            self._least_leads_s[source] = lead_s
        return lead_s > self.max_lead_s

    def poll(self, now_s: float) -> None:
        if now_s < self._polled_s - SLACK_S:  # the host's clock was put back: what was measured by it is void
            self._votes, self._least_leads_s, self._judged_s, self._agreed_s = {}, {}, now_s, -math.inf
        self._polled_s = now_s
        if now_s - self._judged_s >= PERIOD_S:
            self._judge(now_s)

    def _judge(self, now_s: float) -> None:
        self._votes = {source: vote for source, vote in self._votes.items() if now_s - vote[1] < VOTE_S}
        self._votes |= {source: (lead_s, now_s) for source, lead_s in self._least_leads_s.items()}
        self._least_leads_s, self._judged_s = {}, now_s
        if leads_s := sorted(lead_s for lead_s, _ in self._votes.values()):
            lead_s = leads_s[(len(leads_s) - 1) // 2]
            if lead_s <= self.max_lead_s + SLACK_WHEN_OFF_S or now_s - self._agreed_s > PATIENCE_S:
                self.max_lead_s, self._agreed_s = lead_s + SLACK_WHEN_OFF_S if lead_s > 0 else SLACK_S, now_s
