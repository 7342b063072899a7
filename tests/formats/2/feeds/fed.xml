<EntitiesDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" ID="_6910506d560bb5d001a1eafe612e640d" validUntil="2025-06-09T12:00:00Z"><ds:Signature xmlns:ds="http://www.w3.org/2000/09/xmldsig#"><ds:SignedInfo><ds:CanonicalizationMethod Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/><ds:SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"/><ds:Reference URI="#_6910506d560bb5d001a1eafe612e640d"><ds:Transforms><ds:Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/><ds:Transform Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/></ds:Transforms><ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><ds:DigestValue>s1OlCbbsQfYOo/XwiFYWou/bHrQCBU7UVfX0Y6H+45c=</ds:DigestValue></ds:Reference></ds:SignedInfo><ds:SignatureValue>e6N5dZspquBSiA9Pb1Xmy9ZGSViZgEUJeNc1XoOqyXPoQT1TZqYCOY1D/+rRHDxa
YbeD+r6LwkHZLXhAQZmcf699b/hWkyRT56tiQsBmzdC2SuquLIIenQcTBhRMdCI4
INVGD+5/luTzo1wYE7pKa6z7mtre+W7shc/ciQ3BzmCpwRuAL7RTP06S3GkzbAky
DxPzXIVIw1Uqb9OVYFbmd3/cdfiruqaYXkfi8HIiwMwA3ivkpi3HIaazvePHQ2KG
sDmO7J8EctXpuRFpElzOyRM6X4taRWg/IHNSJElUpG1HNFOp4nY7lBSCk8gn0FJf
hxnH2ynFViHfqIQ1CV9ktw==</ds:SignatureValue><ds:KeyInfo><ds:X509Data>
<ds:X509Certificate>MIICozCCAYugAwIBAgIBATANBgkqhkiG9w0BAQsFADAVMRMwEQYDVQQDDApmZWRl
cmF0aW9uMB4XDTI2MTIyMDEwMjE0M1oXDTI3MTIyMTEwMjE0M1owFTETMBEGA1UE
AwwKZmVkZXJhdGlvbjCCASIwDQYJKoZIhvcNAQEBBQADggEPADCCAQoCggEBAM4T
sxopbGjsACum5JDKto9HJc/NTL7726bey8IyNxnVuJPp4cEKawlqXOzJKtqTv8Ig
jOoatYNHRGDQkI1huSFGCLkD9oGGiZHCjrTqS2SjnJA+hGb5X1VotMpYAEdjHmFz
+fsyuG/ko4I4ZAVzXDKjZ3/3TqVUfXR4zgak4b3cxw6esiDBvSAdd8hNI4/TShiF
u/R4QYWfqbu8MWpX91N5BHWXWSQ5tmYENwqeyYP6vek0QNtf8qg9s5sEjn8Lt9WX
2hYlaTjyOeFHStGIDYfWUIBP8h6gHLObkCTL+5XqMslaOLDaMmuaAw10iVdOgLDF
4OYsL/2YeXAJpANeMfECAwEAATANBgkqhkiG9w0BAQsFAAOCAQEAcpOzw64+SKWB
P02/BV2J5OObgFkoksz1nwIDGLhWjdgERck9Prr2HfqX/tPWsgTkOunTEcwkS2V5
FUGYYIGVEKrlpqCrrDlBONrGzoAqVeo/AawOzFYcC8nwm0Q68BYLUya8sDynz1Jt
T8HDT4HI4stHxPN2Qp8KRTwsx/ZGP0KErVXnb3rafr3lZdT581XIcrTDfrfdVyIe
rqXBuUaInl2YbVANPcBaUvGURWoDzBmClYFZVArKLG1xf6OCmyglnIWsOQBtmNmn
1M9ppenkxQ4Gx3/F7i2pBFiAY2xRBiDEkrDAU3IZq3cZea0b82DnZe8dEQqa2Atx
FrpHE63Z6Q==
</ds:X509Certificate>
</ds:X509Data></ds:KeyInfo></ds:Signature><EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" entityID="https://member.test/saml"><IDPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol"><Extensions><Scope xmlns="urn:mace:shibboleth:metadata:1.0">member.test</Scope></Extensions><KeyDescriptor use="signing"><KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#"><X509Data><X509Certificate>MIIClTCCAX2gAwIBAgIBATANBgkqhkiG9w0BAQsFADAOMQwwCgYDVQQDDANpZHAwHhcNMjYxMjIwMTAyMTQzWhcNMjcxMjIxMTAyMTQzWjAOMQwwCgYDVQQDDANpZHAwggEiMA0GCSqGSIb3DQEBAQUAA4IBDwAwggEKAoIBAQDGuNrveUW1Yk79qGFKsZy8Ta4PHdhKvTksBIHYdTFaa1zL2c8nfK2PbBeVJiymUG/7kWKa7qpAfgwnkQjykOl95UTmc4sp6cn61SguojBTedDBmNrwpsWe0nA7tPCDYyd4DwNxxqEZUXPcGl1Kr27eHlavQvIbuxryvMHC2EO/JehB6j9u/4Rp3ySaSO/kRTeSG3T0KOL6FvThsuw43hedN1QDoQgNOYvktieXFzzBglvDJ76ZJ8QN+twlMwBug58Bxjiq+LHIVWzS+sE2QIym04J8sj1rBwX87f+RtpF74mvDRjUNhb+wT7yj3FDEJ6p9mJ1mSm/vkA1XxKiwbZh9AgMBAAEwDQYJKoZIhvcNAQELBQADggEBABHbEiUQ607epfEc+09/lI9kYs2Q5u9DinAbqOv7N6ZDYTS01F73i42A0c9ajFypObmHC8HJAzFhY10eJyYh6BIcIuF3OUsEBdpJRnCkixEFoPojct22zEX2JDkDSyXc9ltR4lhq8v38/ufp0qIWlC34E3XwMNPvFhj5hebG7h+cSmV2uxsRvfT/lfpv6sMHw3NsycApBhOY+BRDYK3NBXmKiS69XmIsZMmoSGqEU1z3cJ7X0VmJnSboOBB9sD8HSe4DBofZVwYh6bmvEHTURxXuG70nvw1KkgQyZomoZjqhdP+bSSB6DmdRI5Mf+MiNthzMrkUH7v07tYfIWeTf4bs=</X509Certificate></X509Data></KeyInfo></KeyDescriptor><SingleSignOnService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect" Location="https://member.test/sso"/></IDPSSODescriptor></EntityDescriptor></EntitiesDescriptor>