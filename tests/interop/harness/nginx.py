"""Debian's nginx."""

from pathlib import Path

from .process import Daemon, free_port


class Nginx:
    """`server` goes inside the one server block, `http` before it."""

    def __init__(self, home: Path, server: str, http: str = "", port: int | None = None) -> None:
        self.port = port or free_port()
        home.mkdir(parents=True)
        temporary = "".join(
            f"{kind}_temp_path {home}/{kind};\n" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        )
        (home / "nginx.conf").write_text(
            f"daemon off;\nmaster_process off;\npid {home}/pid;\nerror_log stderr;\nevents {{}}\n"
            f"http {{\naccess_log off;\n{temporary}{http}\n"
            f"server {{\nlisten 127.0.0.1:{self.port};\n{server}\n}}\n}}\n"
        )
        command = ["/usr/sbin/nginx", "-e", "stderr", "-p", str(home), "-c", str(home / "nginx.conf")]
        self.daemon = Daemon(command, self.port, home / "log")

    def stop(self) -> None:
        self.daemon.stop()
