import tomllib

import pytest

from wadc.gateway.pair.agreement import SHARED, differences, shared_keys
from wadc.site import Site

SITE = '[control]\napproval = true\n[[source]]\nname = "pdc"\nurl = "tcp://127.0.0.1:4712"\nidcode = 1\n'


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ("[relearn]\nenabled = false", ["relearn.enabled"]),
        ("[gateway]\nseparate_approver = true", ["gateway.separate_approver"]),
        ('[gateway]\nlog_level = "debug"', []),
    ],
)
def test_a_standby_may_not_allow_what_the_active_gateway_forbids(tmp_path, table, keys):
    sites = (Site.model_validate(tomllib.loads(SITE + more), context={"folder": tmp_path}) for more in ("", table))
    assert differences(*map(shared_keys, sites)) == keys


def test_every_table_is_shared_or_known_to_be_a_host_s_own():
    own = {"version", "record", "scada", "iec104", "tls", "standby", "archive", "outputs"}
    assert Site.model_fields.keys() - SHARED.keys() == own
