//! Turns CR and CRLF into LF. Without that the CSV and LDIF readers miss lines or miscount them.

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
                match byte {
                    b'\r' => kept.push(b'\n'),
                    // The second half of CRLF.
                    b'\n' if self.after_return => {}
                    other => kept.push(other),
                }
                self.after_return = byte == b'\r';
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
