"""Sizes past which fastidx refuses at once. Each is far above real use; docs/inputs.md lists them."""

MAX_DENSE_DIMENSION = 1 << 24
MAX_SPARSE_DIMENSION = (1 << 31) - 1
MAX_PACKED_BYTES = 1 << 12  # of a row of bits, whose counts are summed in 16 bits
MAX_ORDER = 64
MAX_TABLES = 1024
MAX_HASHES = 1 << 16
MAX_K = 1 << 20
MAX_LINE_BYTES = 1 << 26
MAX_TEXT_BYTES = 1 << 28
MAX_TEXT_LINE_BYTES = 2 * MAX_TEXT_BYTES  # a text's line also has its escapes and the other columns
