"""Finds the costliest AuthnRequest that the gateway accepts, by growing each shape until it is refused."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from harness import saml
from logins.browser import escaped
from logins.identity_provider import signature
from logins.services import SP

from .client import FORM, Answer, Failure, ask, request
from .site import SIGNER, Site

SSO = "/saml/idp/sso"
# Above the largest body that any release has taken.
LARGEST_XML = 4 << 20
# A request that takes this many seconds is far past the target, and need not grow further.
COSTLY_ENOUGH = 0.5
BISECTIONS = 5

Shape = Callable[[int], str]
Binding = Callable[[str], bytes]


def redirected(xml: str) -> bytes:
    return request("GET", f"{SSO}?SAMLRequest={escaped(saml.deflated(xml))}")


def posted(xml: str) -> bytes:
    return request("POST", SSO, FORM, f"SAMLRequest={escaped(saml.posted(xml))}".encode())


def posted_deflated(xml: str) -> bytes:
    return request("POST", SSO, FORM, f"SAMLRequest={escaped(saml.deflated(xml))}".encode())


BINDINGS: dict[str, Binding] = {"Redirect": redirected, "POST": posted, "deflated POST": posted_deflated}


def attributes(count: int, prefix: str = "") -> str:
    return "".join(f' {prefix}a{number:05}=""' for number in range(count))


def declarations(count: int) -> str:
    return "".join(f' xmlns:n{number}="urn:n{number}"' for number in range(count))


def extended(service: saml.Sp, content: str) -> str:
    return service.request(f"<samlp:Extensions>{content}</samlp:Extensions>")


def unsigned(content: str) -> str:
    return extended(SP, content)


def falsely_signed(content: str) -> str:
    """The signature is the service's, over another text. Only the digest of the whole request shows that."""
    return SIGNER.request(f"{signature('_signed', '')}<samlp:Extensions>{content}</samlp:Extensions>", ID="_signed")


@dataclass
class Find:
    cpu: float
    description: str
    binding: Binding
    content: str


@dataclass
class Search:
    """`is_accepted` says that an answer came from beyond the parser."""

    site: Site
    wrap: Callable[[str], str]
    is_accepted: Callable[[Answer], bool]

    def largest(self, shape: Shape, binding: Binding) -> int:
        """Within a few per cent. Zero if even the smallest is refused."""
        accepted = 0
        refused = None
        bisections = 0
        while bisections < BISECTIONS and refused != accepted + 1:
            count = max(1, accepted * 8) if refused is None else (accepted + refused) // 2
            bisections += refused is not None
            content = shape(count)
            answer = ask(self.site.port, binding(self.wrap(content))) if len(content) < LARGEST_XML else None
            if answer and self.is_accepted(answer):
                accepted = count
                if answer.seconds > COSTLY_ENOUGH:
                    break
            else:
                refused = count
        return accepted

    def shapes(self) -> dict[str, Shape]:
        """Each dimension alone, and then many elements that are each near the limit of another."""
        single: dict[str, Shape] = {
            "attributes": lambda n: f"<e{attributes(n)}/>",
            "namespaces": lambda n: f"<e{declarations(n)}/>",
            "levels": lambda n: "<e>" * n + "</e>" * n,
        }
        width, scope, depth = (min(1000, self.largest(shape, posted)) * 3 // 4 for shape in single.values())
        prefixed = f"<e{attributes(width, 'saml:')}/>"
        return single | {
            "empty elements": lambda n: "<e/>" * n,
            "comments between text": lambda n: f"<e>{'x<!---->' * n}</e>",
            "character references": lambda n: f"<e>{'&#60;' * n}</e>",
            f"elements of {width} prefixed attributes": lambda n: prefixed * n,
            f"elements under {scope} namespaces": lambda n: f"<e{declarations(scope)}>{'<n0:e/>' * n}</e>",
            f"elements {depth} deep": lambda n: "<e>" * depth + "<saml:e/>" * n + "</e>" * depth,
            "elements in a namespace of 1 kB": lambda n: f'<e xmlns:n="urn:{"n" * 1000}">{"<n:e/>" * n}</e>',
        }

    def finds(self) -> Iterator[Find]:
        for name, shape in self.shapes().items():
            for label, binding in BINDINGS.items():
                if count := self.largest(shape, binding):
                    message = binding(self.wrap(shape(count)))
                    before = self.site.cpu()
                    ask(self.site.port, message)
                    yield Find(self.site.cpu() - before, f"{count:,} {name} by {label}", binding, shape(count))

    def costliest(self) -> Find:
        finds = []
        for find in self.finds():
            finds.append(find)
            if find.cpu > COSTLY_ENOUGH:
                break
        if not finds:
            raise Failure("even the smallest request is refused")
        return max(finds, key=lambda find: find.cpu)
