//! Just enough of an SMTP server to take one mail.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

pub struct Inbox {
    pub url: String,
    mail: Receiver<String>,
}

impl Inbox {
    pub fn open() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (sender, mail) = channel();
        let url = format!("smtp://{}", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            let mut stream = listener.accept().unwrap().0;
            let mut lines = BufReader::new(stream.try_clone().unwrap()).lines().map(Result::unwrap);
            stream.write_all(b"220 inbox\r\n").unwrap();
            while lines.next().unwrap() != "DATA" {
                stream.write_all(b"250 ok\r\n").unwrap();
            }
            stream.write_all(b"354 go on\r\n").unwrap();
            sender.send(lines.take_while(|line| line != ".").collect::<Vec<_>>().join("\n")).unwrap();
        });
        Self { url, mail }
    }

    /// With quoted-printable undone, as far as a link needs.
    pub fn first_mail(&self) -> String {
        self.mail.recv_timeout(Duration::from_secs(60)).unwrap().replace("=\n", "").replace("=3D", "=")
    }
}
