"""Writes the dashboards beside it: `python deploy/grafana/generate.py`. Edit this file, not the JSON."""

import json
import re
from pathlib import Path
from string import ascii_uppercase

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, statetimeline, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model

FOLDER = Path(__file__).parent / "dashboards"
DATASOURCE = model.DataSourceRef("prometheus", "${datasource}")

Queries = dict[str, str]  # PromQL by its legend


def for_one_gateway(expression: str) -> str:
    """Adds the chosen gateway to every selector, so that the queries below stay short."""

    def narrowed(selector: re.Match[str]) -> str:
        matchers = ", ".join(filter(None, ['instance="$instance"', selector[2]]))
        return f"{selector[1]}{{{matchers}}}"

    return re.sub(r"\b((?:wadc|process)_\w+)(?:\{([^}]*)\})?", narrowed, expression)


def filled(panel, title: str, about: str, queries: Queries, *, instant: bool = False):
    panel.title(title).description(about).datasource(DATASOURCE)
    for letter, (legend, expression) in zip(ascii_uppercase, queries.items(), strict=False):
        query = prometheus.Dataquery().ref_id(letter).expr(for_one_gateway(expression)).legend_format(legend)
        panel.with_target(query.instant() if instant else query.range())
    return panel


def colours(base: str, *steps: tuple[float, str]) -> dashboard.ThresholdsConfig:
    thresholds = [model.Threshold(None, base), *(model.Threshold(value, colour) for value, colour in steps)]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(thresholds)


def figure(title: str, about: str, expression: str, unit: str = "none", warn_from: float | None = None) -> stat.Panel:
    panel = filled(stat.Panel(), title, about, {title: expression}, instant=True).span(6).height(4).unit(unit)
    panel.thresholds(colours("text") if warn_from is None else colours("text", (warn_from, "orange")))
    panel.reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
    return panel.graph_mode(options.BigValueGraphMode.NONE).no_value("none")


def word(title: str, about: str, expression: str, label: str) -> stat.Panel:
    panel = filled(stat.Panel(), title, about, {f"{{{{{label}}}}}": expression}, instant=True).span(6).height(4)
    panel.reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"])).thresholds(colours("text"))
    return panel.text_mode(options.BigValueTextMode.NAME).graph_mode(options.BigValueGraphMode.NONE)


def graph(title: str, about: str, unit: str, queries: Queries) -> timeseries.Panel:
    legend = common.VizLegendOptions().show_legend(True).display_mode(options.LegendDisplayMode.LIST)
    panel = filled(timeseries.Panel(), title, about, queries).span(12).height(8).unit(unit).line_width(2)
    return panel.legend(legend.placement(options.LegendPlacement.BOTTOM))


def timeline(title: str, about: str, queries: Queries, off: tuple[str, str], on: tuple[str, str]):
    """`off` and `on` are the word and the colour for 0 and for 1."""
    words = model.ValueMap({"0": model.ValueMappingResult(*off), "1": model.ValueMappingResult(*on)})
    panel = filled(statetimeline.Panel(), title, about, queries).span(12).height(8).mappings([words])
    # Under the default colour scheme, a timeline shows threshold ranges in place of these words.
    panel.color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("text"))
    return panel.merge_values(True).legend(common.VizLegendOptions().show_legend(False))


def quantile(share: float, histogram: str) -> str:
    return f"histogram_quantile({share}, rate({histogram}_bucket[$__rate_interval]))"


def oscillations() -> list:
    least = "min(wadc_mode_damping_now_ratio and wadc_mode_valid == 1) and on () wadc_estimate_fresh == 1"
    short = 'count(wadc_mode_verdict_info{rating="critical"}) or 0 * sum(wadc_estimate_fresh == 1)'
    return [
        figure("Least damping now", "With the loop as it is. None on stale data.", least, "percentunit"),
        figure("Critical modes", "In the control band, and short of the target now.", short, warn_from=1),
        figure("Alarms", "Low damping, forced oscillations and large swings.", "sum(wadc_alarms)", warn_from=1),
        figure("Estimate's age", "Of the newest frame in it.", "wadc_estimate_age_seconds", "s", warn_from=30),
        graph(
            "Damping",
            "What each mode has now, what it would have without this gateway's control, and its target.",
            "percentunit",
            {
                "{{mode}} now": "wadc_mode_damping_now_ratio",
                "{{mode}} without control": "wadc_mode_damping_ratio",
                "{{mode}} target": "wadc_mode_target_damping_ratio",
            },
        ),
        graph(
            "Frequency", "A mode keeps its name while it drifts.", "hertz", {"{{mode}}": "wadc_mode_frequency_hertz"}
        ),
        graph(
            "Damping's 90 % interval",
            "Without this gateway's control.",
            "percentunit",
            {"{{mode}} lower": "wadc_mode_damping_lower_ratio", "{{mode}} upper": "wadc_mode_damping_upper_ratio"},
        ),
        graph(
            "Amplitude",
            "RMS on the signal where the mode is largest, in that signal's unit.",
            "none",
            {"{{mode}}, {{unit}}": "wadc_mode_amplitude"},
        ),
        timeline(
            "Alarms",
            "By kind and level.",
            {"{{kind}} {{level}}": "wadc_alarms > bool 0"},
            off=("clear", "transparent"),
            on=("standing", "red"),
        ),
        timeline(
            "Natural or forced",
            "Feedback is no cure for a forced oscillation: find its source.",
            {"{{mode}}": "wadc_mode_forced"},
            off=("natural", "blue"),
            on=("forced", "orange"),
        ),
    ]


def control_loop() -> list:
    return [
        word("State", "Of the supervisor.", "wadc_supervisor_state == 1", "state"),
        word("Cause", "Of a pause or a trip.", "wadc_supervisor_cause_info", "cause"),
        figure("Pauses", "In the time shown.", "round(increase(wadc_control_pauses_total[$__range]))"),
        figure("Trips", "In the time shown.", "round(increase(wadc_control_trips_total[$__range]))", warn_from=1),
        figure("Design", "Its version. `wadc review` shows it.", "wadc_design_version"),
        figure("Awaiting approval", "Designs that are proposed.", "wadc_design_awaiting_approval", warn_from=1),
        figure("Objections to arming", "`wadc status` names them.", "wadc_control_objections", warn_from=1),
        figure("Probed model's age", "Since the last probe.", "wadc_model_age_seconds", "s"),
        timeline(
            "Supervisor",
            "Setpoints go out only while it is ramping, active or probing.",
            {"{{state}}": "wadc_supervisor_state"},
            off=("–", "transparent"),
            on=("now", "blue"),
        ),
        timeline(
            "Actuators in the loop",
            "In shadow mode, those that would be.",
            {"{{generator}}": "wadc_actuator_in_loop"},
            off=("out", "transparent"),
            on=("in the loop", "green"),
        ),
        graph(
            "Use of each actuator's range",
            "The largest setpoint scraped in each minute. Scrapes are slower than the swings, so peaks can be missed.",
            "percentunit",
            {"{{actuator}}": "max_over_time(wadc_actuator_wanted_ratio[1m])"},
        ),
        graph(
            "Time at a limit",
            "Lasting saturation trips the loop.",
            "percentunit",
            {"{{generator}}": "rate(wadc_actuator_saturated_seconds_total[$__rate_interval])"},
        ),
        graph(
            "Loop delay",
            "From a frame's timestamp to the actuator's acknowledgement, beside what the design bears.",
            "s",
            {
                "median": quantile(0.5, "wadc_loop_latency_seconds"),
                "99th percentile": quantile(0.99, "wadc_loop_latency_seconds"),
                "designed for": "wadc_design_delay_seconds",
                "most that the design bears": "wadc_design_delay_seconds + wadc_design_delay_margin_seconds",
            },
        ),
        graph(
            "Time in the gateway",
            "From the last frame of an instant to its setpoint.",
            "s",
            {
                "median": quantile(0.5, "wadc_processing_latency_seconds"),
                "99th percentile": quantile(0.99, "wadc_processing_latency_seconds"),
            },
        ),
        graph(
            "Measured effect: gain",
            "Each actuator's effect on each mode over the model's, with its 90 % interval. 1 is as modelled.",
            "none",
            {
                "{{actuator}} on {{mode}}": "wadc_effect_gain_ratio",
                "{{actuator}} on {{mode}}, lower": "wadc_effect_gain_lower_ratio",
                "{{actuator}} on {{mode}}, upper": "wadc_effect_gain_upper_ratio",
            },
        ),
        graph(
            "Measured effect: phase",
            "Against the model's. Beyond 90° either way, the loop feeds that mode.",
            "degree",
            {
                "{{actuator}} on {{mode}}": "wadc_effect_phase_degrees",
                "{{actuator}} on {{mode}}, lower": "wadc_effect_phase_lower_degrees",
                "{{actuator}} on {{mode}}, upper": "wadc_effect_phase_upper_degrees",
            },
        ),
        graph("Measured gain margin", "At each actuator.", "dB", {"{{actuator}}": "wadc_loop_gain_margin_decibels"}),
        graph(
            "Measured phase margin", "At each actuator.", "degree", {"{{actuator}}": "wadc_loop_phase_margin_degrees"}
        ),
        timeline(
            "Self-check",
            "Why the loop's own test has opened it, or taken an actuator out.",
            {"{{actuator}} {{cause}}": "wadc_self_check_fault_info"},
            off=("clear", "transparent"),
            on=("found", "red"),
        ),
        timeline(
            "New probe",
            "An armed gateway makes it by itself, within the site's limits.",
            {"needed": "wadc_model_outdated", "waits for a person": "wadc_model_awaiting_person"},
            off=("no", "transparent"),
            on=("yes", "orange"),
        ),
        timeline(
            "Actuators",
            "The gateway designs again without one that is lost.",
            {"{{generator}}": "wadc_actuator_available"},
            off=("unavailable", "orange"),
            on=("available", "green"),
        ),
        graph(
            "Failed Modbus requests",
            "Refused, timed out or cut off.",
            "cps",
            {"{{generator}}": "rate(wadc_actuator_failures_total[$__rate_interval])"},
        ),
    ]


def pmu_fleet() -> list:
    return [
        figure("Sources down", "With no link.", "sum(1 - wadc_source_connected)", warn_from=1),
        figure("Stations", "In all the streams.", "sum(wadc_source_stations)"),
        figure("Frames a second", "From all the sources.", "sum(rate(wadc_frames_total[$__rate_interval]))"),
        figure(
            "Frame path's load",
            "Of one core.",
            "rate(process_cpu_seconds_total[$__rate_interval])",
            "percentunit",
            warn_from=0.7,
        ),
        graph(
            "Completeness",
            "Frames used over frames due, for the ten worst sources.",
            "percentunit",
            {"{{source}}": "bottomk(10, wadc_source_completeness_ratio)"},
        ),
        graph(
            "Quality",
            "The share of the stations in use whose data is good, for the ten worst sources.",
            "percentunit",
            {"{{source}}": "bottomk(10, wadc_source_quality_ratio)"},
        ),
        graph(
            "Delay, 95th percentile",
            "From timestamp to arrival, for the ten slowest sources.",
            "s",
            {"{{source}}": f"topk(10, {quantile(0.95, 'wadc_source_delay_seconds')})"},
        ),
        graph(
            "Dropped frames",
            "By reason, and the work that the gateway shed to keep up.",
            "cps",
            {
                "{{reason}}": "sum by (reason) (rate(wadc_frames_dropped_total[$__rate_interval]))",
                "shed {{what}}": "rate(wadc_shed_total[$__rate_interval])",
            },
        ),
        timeline(
            "Feedback data",
            "Of each generator or, on a field site, each feedback signal. Control pauses without one that it needs.",
            {"{{generator}}": "wadc_generator_data_good"},
            off=("unusable", "orange"),
            on=("good", "green"),
        ),
        graph(
            "Active power",
            "At each generator or line that is fed back.",
            "watt",
            {"{{generator}}": "wadc_generator_power_watts"},
        ),
    ]


def document(name: str, title: str, panels: list) -> str:
    gateways = dashboard.QueryVariable("instance").label("Gateway").datasource(DATASOURCE)
    gateways.query("label_values(wadc_build_info, instance)").refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
    board = dashboard.Dashboard(f"wadc: {title}").uid(f"wadc-{name}").tags(["wadc"]).timezone("utc")
    board.refresh("5s").time("now-30m", "now").tooltip(model.DashboardCursorSync.CROSSHAIR)
    board.with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
    board.with_variable(gateways)
    others = dashboard.DashboardLink("wadc").type(model.DashboardLinkType.DASHBOARDS).tags(["wadc"])
    board.link(others.keep_time(True).include_vars(True))
    for number, panel in enumerate(panels, 1):
        board.with_panel(panel.id(number))
    return json.dumps(board.build(), cls=JSONEncoder, indent=1, ensure_ascii=False) + "\n"


def dashboards() -> dict[str, str]:
    """The text of each file, by its name."""
    return {
        "oscillations.json": document("oscillations", "oscillations", oscillations()),
        "control-loop.json": document("control-loop", "control loop", control_loop()),
        "pmu-fleet.json": document("pmu-fleet", "PMU fleet", pmu_fleet()),
    }


if __name__ == "__main__":
    for file_name, text in dashboards().items():
        (FOLDER / file_name).write_text(text, encoding="utf-8")
