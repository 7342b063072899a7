"""What no gateway can avoid: one RSA-2048 signature and one verification.

On a shared machine their cost doubles and halves within a second, so it is sampled while the logins run."""

import ctypes
import ctypes.util
import hashlib
import time
from collections.abc import Iterator
from ctypes import byref, c_char_p, c_size_t, c_void_p

from .driver import Flow

EVERY, TIMED = 25, 2
DIGEST = hashlib.sha256(b"floor").digest()

# OpenSSL's library with contexts that are set up once, as `openssl speed` times it. Python's bindings cost more.
OPENSSL = ctypes.CDLL(ctypes.util.find_library("crypto"))
OPENSSL.EVP_PKEY_Q_keygen.restype = OPENSSL.EVP_PKEY_CTX_new.restype = c_void_p
KEY = c_void_p(OPENSSL.EVP_PKEY_Q_keygen(None, None, c_char_p(b"RSA"), c_size_t(2048)))
SIGNING, VERIFYING = (c_void_p(OPENSSL.EVP_PKEY_CTX_new(KEY, None)) for _ in range(2))
assert OPENSSL.EVP_PKEY_sign_init(SIGNING) == OPENSSL.EVP_PKEY_verify_init(VERIFYING) == 1
SIGNATURE, LENGTH, DIGEST_LENGTH = ctypes.create_string_buffer(256), c_size_t(256), c_size_t(len(DIGEST))


def sign_and_verify() -> None:
    signed = OPENSSL.EVP_PKEY_sign(SIGNING, SIGNATURE, byref(LENGTH), DIGEST, DIGEST_LENGTH)
    assert signed == OPENSSL.EVP_PKEY_verify(VERIFYING, SIGNATURE, LENGTH, DIGEST, DIGEST_LENGTH) == 1


def sample() -> float:
    """Milliseconds of CPU. An untimed turn comes first, so that cold caches do not raise the floor."""
    sign_and_verify()
    start = time.thread_time()
    for _ in range(TIMED):
        sign_and_verify()
    return (time.thread_time() - start) / TIMED * 1000


def among(flows: Iterator[Flow], samples: list[float]) -> Iterator[Flow]:
    """The same flows, with a sample taken before every few."""
    for number, flow in enumerate(flows):
        if number % EVERY == 0:
            samples.append(sample())
        yield flow
