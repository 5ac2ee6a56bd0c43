"""A CRC as a check on the decoder, and not as more parity for it."""

import dataclasses

from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.codes.linear import Code
from semosd_jax.decoders import base
from semosd_jax.errors import InputError


def inner_code(code: Code) -> Code:
    """The code inside `code`'s CRC, or a refusal if it has none."""
    if code.inner is None:
        raise InputError(
            f"{code.name} has no CRC that can be checked apart: add one, as with --crc=16"
        )
    return code.inner


@dataclasses.dataclass(frozen=True)
class CRCCheck(base.Decoder):
    """Decodes without the CRC, and then sets `failed` for a block whose CRC is wrong.

    A decoder of the whole code gives only words that pass the CRC, so it can flag nothing.

    Attributes:
      code: A code with a CRC.
      decoder: A decoder of `code.inner`, whose message is followed by the CRC.
    """

    code: Code = base.static()
    decoder: base.Decoder  # type: ignore[misc]

    checks_crc = True

    def __post_init__(self) -> None:
        if not isinstance(self.decoder, base.Decoder) or self.decoder.code != inner_code(self.code):
            raise InputError("CRCCheck takes a code with a CRC, then a decoder of its code.inner")
        vars(self).update(reads_context=self.decoder.reads_context, revision=self.decoder.revision)

    @property
    def batch_size(self) -> int:
        """The batch size of the decoder inside."""
        return self.decoder.batch_size

    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], base.Diagnostics]:
        """See `Decoder`. The output is the codeword of the message, whether or not it failed."""
        found = base.decode_flat(self.decoder, self.code.in_code_order(llr), context)
        word, told = self.code.encode(found.message[:, : self.code.k]), found.diagnostics
        failed = told.failed | (word != found.codeword).any(1)
        return self.code.message_first(word), told._replace(failed=failed, confidence=None)


def checking_crc(decoder: base.Decoder) -> base.Decoder:
    """`decoder` moved inside its code's CRC, unless it is there already."""
    if decoder.checks_crc:
        return decoder
    return CRCCheck(decoder.code, decoder.for_code(inner_code(decoder.code)))
