"""Short names for the tables."""

from smgwkit.lab.checks.examining.terms import Role

SOCKS, SNI, LISTENING, AEMP = Role.SOCKS_CLS, Role.SNI_CLS, Role.LISTENING_CLS, Role.AEMP
GATEWAY, SNI_GATEWAY = Role.SOCKS_GATEWAY, Role.SNI_GATEWAY
