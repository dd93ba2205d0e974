"""IEC 60870-5-104 for the control room. It needs the extra `wadc[iec104]`, and only its own process imports it."""
