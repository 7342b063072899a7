//! Inflates a message within limits on its size and on the work.

use miniz_oxide::inflate::TINFLStatus;
use miniz_oxide::inflate::core::inflate_flags::{
    TINFL_FLAG_STOP_ON_BLOCK_BOUNDARY, TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF,
};
use miniz_oxide::inflate::core::{DecompressorOxide, decompress};

use crate::base::error::{Kind, Refusal, Result};

/// An empty block takes ten bits to send, yet its Huffman tables are built like any other's.
/// zlib starts a block after 16,000 symbols or more.
const MAX_BLOCKS: usize = 256;

/// Uses miniz_oxide directly: flate2 cannot count blocks, and sets up 75 kB of buffers each time.
pub fn inflate(mut input: &[u8], limit: usize) -> Result<Vec<u8>> {
    let flags = TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF | TINFL_FLAG_STOP_ON_BLOCK_BOUNDARY;
    let mut decompressor = Box::<DecompressorOxide>::default();
    let mut output = vec![0; (2 * input.len()).min(limit) + 1];
    let mut length = 0;
    let mut blocks = 1;
    loop {
        let (status, read, written) = decompress(&mut decompressor, input, &mut output, length, flags);
        input = input.get(read..).unwrap_or_default();
        length += written;
        if length > limit {
            return Err(too_large(limit, "bytes"));
        }
        match status {
            TINFLStatus::Done => {
                output.truncate(length);
                return Ok(output);
            }
            TINFLStatus::BlockBoundary if blocks == MAX_BLOCKS => {
                return Err(too_large(MAX_BLOCKS, "DEFLATE blocks"));
            }
            TINFLStatus::BlockBoundary => blocks += 1,
            TINFLStatus::HasMoreOutput if output.len() <= limit => {
                output.resize((2 * output.len()).min(limit + 1), 0);
            }
            _ => return Err(Refusal::invalid("encoding", "the message is not DEFLATE data")),
        }
    }
}

pub fn too_large(limit: usize, unit: &str) -> Refusal {
    Refusal::new(Kind::TooLarge, "size", format_args!("expected at most {limit} {unit}, got more"))
}

#[cfg(test)]
mod tests {
    use miniz_oxide::deflate::compress_to_vec;

    use super::*;
    use crate::testing::for_seeds;

    #[test]
    fn the_limit_holds_for_the_inflated_size() {
        for_seeds(|rng| {
            let plain: Vec<u8> = (0..rng.usize(1..600)).map(|_| rng.u8(..4)).collect();
            let deflated = compress_to_vec(&plain, rng.u8(..10));
            assert_eq!(inflate(&deflated, plain.len()).unwrap(), plain);
            assert_eq!(inflate(&deflated, plain.len() - 1).unwrap_err().kind, Kind::TooLarge);
            assert_eq!(inflate(&deflated[..deflated.len() / 2], 600).unwrap_err().check, "encoding");
        });
    }

    #[test]
    fn blocks_are_counted_even_if_empty() {
        let stored =
            |count: usize| [[0, 0, 0, 255, 255].repeat(count - 1), vec![1, 1, 0, 254, 255, b'x']].concat();
        assert_eq!(inflate(&stored(MAX_BLOCKS), 10).unwrap(), b"x");
        assert!(inflate(&stored(MAX_BLOCKS + 1), 10).unwrap_err().detail.contains("DEFLATE blocks"));
    }
}
