"""FLAC files of kinds that today's encoders do not write. Mono, 16-bit and uncompressed."""

import struct


def crc(data, polynomial, bits):
    register = 0
    for bit in f"{int.from_bytes(data):0{8 * len(data)}b}":
        is_set = register >> (bits - 1) != int(bit)
        register = (register << 1) % (1 << bits) ^ (polynomial * is_set)
    return register


def frame(number, audio, rate):
    """Its header says that `number` counts frames, whatever it does count."""
    header = bytes.fromhex("fff87d08") + chr(number).encode(errors="surrogatepass")
    header += struct.pack(">2H", len(audio) - 1, rate)
    whole = header + bytes([crc(header, 7, 8), 2]) + (audio * 32767).astype(">i2").tobytes()
    return whole + crc(whole, 0x8005, 16).to_bytes(2)


def flac(frames, block_sizes, rate):
    info = struct.pack(">2H6xQ16x", *block_sizes, rate << 44 | 15 << 36)
    return b"fLaC" + (0x80 << 24 | len(info)).to_bytes(4) + info + b"".join(frames)
