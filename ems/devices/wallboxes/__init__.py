"""Wallboxes behind one small interface: KEBA P30 over UDP, and OCPP 1.6J."""
