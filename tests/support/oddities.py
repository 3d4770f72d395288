"""JSON values that a service may store and send, and that a strict parser refuses."""

ODD_VALUES = {
    "half a pair": b'"cut \\ud83d"',
    "the other half": b'"\\ude00 cut"',
    "NaN": b"NaN",
    "infinity": b"-Infinity",
    "a huge float": b"1e999",
    "a huge integer": b"9" * 5000,
    "deep nesting": b'[{"]":' * 10_000 + b"1" + b"}]" * 10_000,
    "not UTF-8": b'"caf\xe9"',
}
