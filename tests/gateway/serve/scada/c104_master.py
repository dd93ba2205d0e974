"""An IEC 104 master on c104, in a process of its own since that is GPL: a line of JSON in, a line of JSON out."""

import json
import sys
import time
from datetime import UTC, datetime

import c104

COMMAND_ADDRESS = 1


def main(port):
    client = c104.Client(tick_rate_ms=50, command_timeout_ms=20_000)
    connection = client.add_connection("127.0.0.1", port, c104.Init.MUTED)
    station, frames, points = connection.add_station(7), [], {}

    def note(message):
        info = message.info
        time_s = info.recorded_at and info.recorded_at.timestamp()
        points[message.io_address] = {"value": info.value, "good": info.quality.is_good(), "time_s": time_s}

    def on_point(
        point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage
    ) -> c104.ResponseState:
        note(message)
        return c104.ResponseState.SUCCESS

    def on_new_point(client: c104.Client, station: c104.Station, io_address: int, point_type: c104.Type) -> None:
        station.add_point(io_address, point_type).on_receive(on_point)

    def on_other(connection: c104.Connection, message: c104.IncomingMessage, cause: c104.Umc) -> None:
        if cause == c104.Umc.MISMATCHED_TYPE_ID:  # c104 gives a point one type, with a time tag or without
            note(message)

    def on_receive(connection: c104.Connection, data: bytes) -> None:
        frames.append(data.hex())

    client.on_new_point(on_new_point)
    connection.on_unexpected_message(on_other)
    connection.on_receive_raw(on_receive)
    client.start()
    while not connection.is_connected:
        time.sleep(0.02)
    connection.unmute()
    while connection.is_muted:
        time.sleep(0.02)

    def command(kind, on, select=False, age_s=0):
        station.remove_point(COMMAND_ADDRESS)
        mode = c104.CommandMode.SELECT_AND_EXECUTE if select else c104.CommandMode.DIRECT
        point = station.add_point(COMMAND_ADDRESS, getattr(c104.Type, kind), command_mode=mode)
        tag = datetime.fromtimestamp(time.time() - age_s, UTC) if "_TA_" in kind else None
        if "_DC_" in kind:
            point.info = c104.DoubleCmd(c104.Double.ON if on else c104.Double.OFF, recorded_at=tag)
        else:
            point.info = c104.SingleCmd(on, recorded_at=tag)
        return point.transmit(c104.Cot.ACTIVATION)

    calls = {
        "interrogate": lambda: connection.interrogation(7),
        "test": lambda: connection.test(7),
        "clock": lambda: connection.clock_sync(7),
        "points": points.copy,
        "command": command,
        "frames": lambda: frames,
    }
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print("answer", json.dumps(calls[name](*arguments)), flush=True)
    client.stop()


if __name__ == "__main__":
    main(int(sys.argv[1]))
