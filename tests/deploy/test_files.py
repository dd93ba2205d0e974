import re
import runpy
import sys
from pathlib import Path

import pytest

from tests.deploy.shipped import DEPLOY, ROOT, accepted, alert_rules, read_yaml, unit_setting
from wadc.controller.supervision.supervisor import Cause
from wadc.site import load_site


def test_promtool_accepts_the_configuration_and_every_alert_fires_in_its_case():
    accepted("promtool", "check", "config", DEPLOY / "prometheus/prometheus.yml")
    accepted("promtool", "test", "rules", DEPLOY / "prometheus/alerts.test.yml")
    fired = re.findall(r'alertname="(\w+)", alertstate="firing"', (DEPLOY / "prometheus/alerts.test.yml").read_text())
    assert set(fired) == {rule["alert"] for rule in alert_rules()}


def test_the_runbook_has_every_alert_and_every_cause():
    runbook = (ROOT / "docs/runbook.md").read_text()
    assert re.findall(r"^### (Wadc\w+)$", runbook, re.MULTILINE) == [rule["alert"] for rule in alert_rules()]
    for rule in alert_rules():
        assert rule["annotations"]["runbook"] == f"docs/runbook.md#{rule['alert'].lower()}"
    assert [cause for cause in Cause if cause and f"`{cause}`" not in runbook] == []


def test_the_dashboards_are_what_their_generator_writes():
    generated = runpy.run_path(str(DEPLOY / "grafana/generate.py"))["dashboards"]()
    assert {path.name: path.read_text() for path in DEPLOY.glob("grafana/dashboards/*")} == generated


def test_systemd_accepts_the_unit_and_finds_it_confined(tmp_path):
    unit = tmp_path / "wadc.service"
    installed = str(Path(sys.executable).parent)
    unit.write_text((DEPLOY / "wadc.service").read_text().replace("/opt/wadc/current/bin", installed))
    # A misspelt key is only a warning, with status 0.
    assert "wadc.service" not in accepted("systemd-analyze", "verify", unit)
    accepted("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


@pytest.mark.parametrize("name", ["monitor", "field", "control"])
def test_a_shipped_site_file_is_valid_fits_the_unit_and_writes_nothing(name):
    site = load_site(DEPLOY / f"sites/{name}.toml")
    assert site.gateway.state_dir == Path("/var/lib", unit_setting("StateDirectory"))
    assert site.archive.dir.is_relative_to(site.gateway.state_dir)
    assert [site.gateway.listen] == read_yaml("prometheus/gateways.yml")[0]["targets"]
    assert site.gateway.mode != "control"


def test_compose_publishes_on_loopback_only_with_no_default_password():
    services = read_yaml("compose.yaml")["services"]
    published = [port for service in services.values() for port in service.get("ports", [])]
    assert [port.partition(":")[0] for port in published] == ["127.0.0.1"] * 3
    assert services["grafana"]["environment"]["GF_SECURITY_ADMIN_PASSWORD"].startswith("${GRAFANA_ADMIN_PASSWORD:?")
    mounted = [volume.partition(":")[0] for service in services.values() for volume in service["volumes"]]
    assert [source for source in mounted if source.startswith(".") and not (DEPLOY / source).exists()] == []


def test_the_image_is_built_from_files_that_exist_and_does_not_run_as_root():
    lines = (DEPLOY / "Dockerfile").read_text().splitlines()
    copied = [name for line in lines if re.match("COPY [^-]", line) for name in line.split()[1:-1]]
    assert [name for name in copied if not (ROOT / name).exists()] == []
    assert {f"!{name}" for name in copied} <= set((DEPLOY / "Dockerfile.dockerignore").read_text().split())
    assert [line for line in lines if line.startswith("USER")] == ["USER 10001:10001"]
