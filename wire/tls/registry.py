"""The code points of IANA's TLS registries, with their names."""

import re
from enum import IntEnum

SSL_2, SSL_3, TLS_1_0, TLS_1_1, TLS_1_2, TLS_1_3 = 0x0002, 0x0300, 0x0301, 0x0302, 0x0303, 0x0304
RENEGOTIATION_SIGNAL, FALLBACK_SIGNAL = 0x00FF, 0x5600


class Extension(IntEnum):
    SERVER_NAME = 0
    MAX_FRAGMENT_LENGTH = 1
    TRUSTED_CA_KEYS = 3
    TRUNCATED_HMAC = 4
    STATUS_REQUEST = 5
    SUPPORTED_GROUPS = 10
    EC_POINT_FORMATS = 11
    SIGNATURE_ALGORITHMS = 13
    ENCRYPT_THEN_MAC = 22
    EXTENDED_MASTER_SECRET = 23
    SESSION_TICKET = 35
    PRE_SHARED_KEY = 41
    EARLY_DATA = 42
    SUPPORTED_VERSIONS = 43
    PSK_KEY_EXCHANGE_MODES = 45
    CERTIFICATE_AUTHORITIES = 47
    SIGNATURE_ALGORITHMS_CERT = 50
    KEY_SHARE = 51
    RENEGOTIATION_INFO = 0xFF01


def is_grease(code: int) -> bool:
    """RFC 8701 reserves code points that a client offers without meaning them."""
    return code & 0x0F0F == 0x0A0A and code >> 8 == code & 0xFF


def _expand(pattern: str) -> list[str]:
    if not (braces := re.search(r"\{(.*?)\}", pattern)):
        return [pattern]
    before, after = pattern[: braces.start()], pattern[braces.end() :]
    return [name for choice in braces[1].split(",") for name in _expand(before + choice + after)]


def _table(runs: str) -> dict[int, str]:
    """`0x..` sets the next code point, and each name takes one. Braces expand as in a shell."""
    names: dict[int, str] = {}
    code = 0
    for word in runs.split():
        if word.startswith("0x"):
            code = int(word, 16)
        else:
            names |= enumerate(expanded := _expand(word), code)
            code += len(expanded)
    return names


_SUITE_RUNS = """
0x0000 NULL/NULL_NULL RSA/NULL_{MD5,SHA} RSA_EXPORT/RC4_40_MD5 RSA/RC4_128_{MD5,SHA} RSA_EXPORT/RC2_CBC_40_MD5
    RSA/IDEA_CBC_SHA {RSA,DH_DSS,DH_RSA,DHE_DSS,DHE_RSA}{_EXPORT/DES40,/DES,/3DES_EDE}_CBC_SHA
    DH_anon{_EXPORT/RC4_40,/RC4_128}_MD5 DH_anon{_EXPORT/DES40,/DES,/3DES_EDE}_CBC_SHA
0x001E KRB5/{DES_CBC,3DES_EDE_CBC,RC4_128,IDEA_CBC}_SHA KRB5/{DES_CBC,3DES_EDE_CBC,RC4_128,IDEA_CBC}_MD5
    KRB5_EXPORT/{DES_CBC,RC2_CBC,RC4}_40_SHA KRB5_EXPORT/{DES_CBC,RC2_CBC,RC4}_40_MD5 {,DHE_,RSA_}PSK/NULL_SHA
    {SIX}/AES_128_CBC_SHA {SIX}/AES_256_CBC_SHA RSA/{NULL,AES_128_CBC,AES_256_CBC}_SHA256
    {DH_DSS,DH_RSA,DHE_DSS}/AES_128_CBC_SHA256 {SIX}/CAMELLIA_128_CBC_SHA
0x0067 DHE_RSA/AES_128_CBC_SHA256 {DH,DHE}_{DSS,RSA}/AES_256_CBC_SHA256 DH_anon/AES_{128,256}_CBC_SHA256
0x0084 {SIX}/CAMELLIA_256_CBC_SHA {,DHE_,RSA_}PSK/{RC4_128,3DES_EDE_CBC,AES_128_CBC,AES_256_CBC}_SHA
    {SIX}/SEED_CBC_SHA {RSA,DHE_RSA,DH_RSA,DHE_DSS,DH_DSS,DH_anon,PSK,DHE_PSK,RSA_PSK}/AES_{GCM}
    {,DHE_,RSA_}PSK/{AES_128_CBC_SHA256,AES_256_CBC_SHA384,NULL_SHA256,NULL_SHA384}
    {SIX}/CAMELLIA_128_CBC_SHA256 {SIX}/CAMELLIA_256_CBC_SHA256 SM4_{GCM,CCM}_SM3
0x1301 AES_{GCM} CHACHA20_POLY1305_SHA256 AES_128_CCM{,_8}_SHA256 AEGIS_{256_SHA512,128L_SHA256}
0xC001 {ECDH_ECDSA,ECDHE_ECDSA,ECDH_RSA,ECDHE_RSA,ECDH_anon}/{NULL,RC4_128,3DES_EDE_CBC,AES_128_CBC,AES_256_CBC}_SHA
    SRP_SHA{,_RSA,_DSS}/3DES_EDE_CBC_SHA SRP_SHA{,_RSA,_DSS}/AES_128_CBC_SHA SRP_SHA{,_RSA,_DSS}/AES_256_CBC_SHA
    {FOUR}/AES_{CBC} {FOUR}/AES_{GCM} ECDHE_PSK/{RC4_128,3DES_EDE_CBC,AES_128_CBC,AES_256_CBC}_SHA
    ECDHE_PSK/AES_{CBC} ECDHE_PSK/NULL_SHA{,256,384} {SIX}/ARIA_{CBC} {FOUR}/ARIA_{CBC}
    {RSA,DHE_RSA,DH_RSA,DHE_DSS,DH_DSS,DH_anon}/ARIA_{GCM} {FOUR}/ARIA_{GCM}
    {,DHE_,RSA_}PSK/ARIA_{CBC} {,DHE_,RSA_}PSK/ARIA_{GCM} ECDHE_PSK/ARIA_{CBC} {FOUR}/CAMELLIA_{CBC}
    {RSA,DHE_RSA,DH_RSA,DHE_DSS,DH_DSS,DH_anon}/CAMELLIA_{GCM} {FOUR}/CAMELLIA_{GCM}
    {,DHE_,RSA_}PSK/CAMELLIA_{GCM} {,DHE_,RSA_,ECDHE_}PSK/CAMELLIA_{CBC}
    {,DHE_}RSA/AES_{128,256}_CCM {,DHE_}RSA/AES_{128,256}_CCM_8 {,DHE_}PSK/AES_{128,256}_CCM
    PSK{,_DHE}/AES_{128,256}_CCM_8 ECDHE_ECDSA/AES_{128,256}_CCM ECDHE_ECDSA/AES_{128,256}_CCM_8
    ECCPWD/AES_{GCM} ECCPWD/AES_{128_CCM_SHA256,256_CCM_SHA384} SHA256_SHA256 SHA384_SHA384
0xC100 GOSTR341112_256/{KUZNYECHIK_CTR_OMAC,MAGMA_CTR_OMAC,28147_CNT_IMIT}
    GOSTR341112_256/{KUZNYECHIK,MAGMA}_MGM_L GOSTR341112_256/{KUZNYECHIK,MAGMA}_MGM_S
0xCCA8 {ECDHE_RSA,ECDHE_ECDSA,DHE_RSA,PSK,ECDHE_PSK,DHE_PSK,RSA_PSK}/CHACHA20_POLY1305_SHA256
0xD001 ECDHE_PSK/AES_{GCM} ECDHE_PSK/AES_128_CCM_8_SHA256 0xD005 ECDHE_PSK/AES_128_CCM_SHA256
"""
_SHORTHANDS = {
    "{SIX}": "{RSA,DH_DSS,DH_RSA,DHE_DSS,DHE_RSA,DH_anon}",
    "{FOUR}": "{ECDHE_ECDSA,ECDH_ECDSA,ECDHE_RSA,ECDH_RSA}",
    "{CBC}": "{128_CBC_SHA256,256_CBC_SHA384}",
    "{GCM}": "{128_GCM_SHA256,256_GCM_SHA384}",
}

SUITE_NAMES = {
    code: f"TLS_{name.replace('/', '_WITH_')}"
    for code, name in _table(re.sub("|".join(_SHORTHANDS), lambda short: _SHORTHANDS[short[0]], _SUITE_RUNS)).items()
}
GROUP_NAMES = _table("""
0x0001 sect163{k1,r1,r2} sect193r{1,2} sect233{k,r}1 sect239k1 sect{283,409,571}{k,r}1 secp160{k1,r1,r2}
    secp{192,224,256}{k,r}1 secp{384,521}r1 brainpoolP{256,384,512}r1 x25519 x448 brainpoolP{256,384,512}r1tls13
    GC256{A,B,C,D} GC512{A,B,C} curveSM2
0x0100 ffdhe{2048,3072,4096,6144,8192}
0x0200 MLKEM{512,768,1024}
0x11EB SecP256r1MLKEM768 X25519MLKEM768 SecP384r1MLKEM1024 curveSM2MLKEM768
0x6399 {X25519,SecP256r1}Kyber768Draft00
0xFF01 arbitrary_explicit_{prime,char2}_curves
""")
SCHEME_NAMES = _table("""
0x0101 {rsa_pkcs1,dsa,ecdsa}_md5 0x0201 {rsa_pkcs1,dsa,ecdsa}_sha1 0x0301 {rsa_pkcs1,dsa,ecdsa}_sha224
0x0401 {rsa_pkcs1,dsa,ecdsa_secp256r1}_sha256 0x0501 {rsa_pkcs1,dsa,ecdsa_secp384r1}_sha384
0x0601 {rsa_pkcs1,dsa,ecdsa_secp521r1}_sha512 0x0704 eccsi_sha256 iso_ibs{1,2} iso_chinese_ibs sm2sig_sm3
    gostr34102012_256{a,b,c,d} gostr34102012_512{a,b,c}
0x0804 rsa_pss_rsae_sha{256,384,512} ed25519 ed448 rsa_pss_pss_sha{256,384,512}
0x081A ecdsa_brainpoolP{256r1tls13_sha256,384r1tls13_sha384,512r1tls13_sha512}
0x0904 mldsa{44,65,87}
""")
