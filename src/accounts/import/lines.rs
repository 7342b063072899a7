//! Any line ending as LF, without which the readers miss lines or miscount them.

use std::io::Read;

pub struct Lines<R> {
    input: R,
    after_return: bool,
}

impl<R: Read> Read for Lines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        loop {
            let read = self.input.read(buffer)?;
            let mut kept = Vec::with_capacity(read);
            for &byte in buffer.iter().take(read) {
                let is_second_half =
                    std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n';
                kept.extend((!is_second_half).then_some(if byte == b'\r' { b'\n' } else { byte }));
            }
            if read == 0 || !kept.is_empty() {
                return kept.as_slice().read(buffer);
            }
        }
    }
}

impl<R> Lines<R> {
    pub fn new(input: R) -> Self {
        Self { input, after_return: false }
    }
}
