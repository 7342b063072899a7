//! A client's connection as the HTTP layer sees it, with backpressure.
//!
//! Left alone, actix reads 128 KiB ahead, turns it into thousands of pipelined requests at once, and spins
//! while that buffer is full.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::crypto::tls::PeerCertificates;

pub trait Transport: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Transport for T {}

pub struct Stream {
    pub reading: Reading,
    pub certificates: Option<PeerCertificates>,
    transport: Box<dyn Transport>,
    /// Since the last time that a read was pending.
    bytes_read: usize,
}

/// A switch on a connection's reads.
#[derive(Clone, Default)]
pub struct Reading(Rc<Switch>);

#[derive(Default)]
struct Switch {
    is_paused: Cell<bool>,
    /// Bytes still to come that are known not to be HTTP/1 heads.
    expected: Cell<usize>,
    reader: Cell<Option<Waker>>,
}

impl Reading {
    pub fn pause(&self) {
        self.0.is_paused.set(true);
    }

    pub fn resume(&self, expected: usize) {
        self.0.expected.set(expected);
        self.0.is_paused.set(false);
        if let Some(reader) = self.0.reader.take() {
            reader.wake();
        }
    }
}

impl Stream {
    pub fn new(transport: impl Transport + 'static, certificates: Option<PeerCertificates>) -> Self {
        Self { reading: Reading::default(), certificates, transport: Box::new(transport), bytes_read: 0 }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let bytes_read = std::mem::take(&mut self.bytes_read);
        let switch = &self.reading.0;
        if switch.is_paused.get() {
            switch.reader.set(Some(context.waker().clone()));
            return Poll::Pending;
        }
        let expected = switch.expected.get();
        let room = expected.saturating_add(READ_AHEAD).min(MAX_STEP).saturating_sub(bytes_read);
        if room == 0 {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let room = room.min(buffer.remaining());
        let mut part = ReadBuf::new(buffer.initialize_unfilled_to(room));
        ready!(Pin::new(&mut self.transport).poll_read(context, &mut part))?;
        let length = part.filled().len();
        buffer.advance(length);
        self.bytes_read = bytes_read + length;
        self.reading.0.expected.set(expected.saturating_sub(length));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.transport).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.transport).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.transport.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_shutdown(context)
    }
}

/// Of bytes that may be pipelined heads, each of which takes kilobytes once it is parsed.
const READ_AHEAD: usize = 2 << 10;
/// What one step of a connection may read in all.
const MAX_STEP: usize = 32 << 10;

#[cfg(test)]
mod tests {
    use super::*;

    /// How much comes before a read is pending.
    fn read_all(stream: &mut Stream) -> usize {
        let mut bytes = vec![0; 1 << 20];
        let mut buffer = ReadBuf::new(&mut bytes);
        let mut context = Context::from_waker(Waker::noop());
        while Pin::new(&mut *stream).poll_read(&mut context, &mut buffer).is_ready() {}
        buffer.filled().len()
    }

    #[test]
    fn a_step_reads_little_and_a_paused_connection_nothing() {
        let mut stream = Stream::new(io::Cursor::new(vec![0_u8; 1 << 20]), None);
        assert_eq!(read_all(&mut stream), READ_AHEAD);
        stream.reading.pause();
        assert_eq!(read_all(&mut stream), 0);
        stream.reading.resume(MAX_STEP + 100);
        assert_eq!(read_all(&mut stream), MAX_STEP);
        assert_eq!(read_all(&mut stream), READ_AHEAD + 100);
        assert_eq!(read_all(&mut stream), READ_AHEAD);
    }
}
