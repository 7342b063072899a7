<EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" entityID="https://on-demand.test/saml" ID="_56107a118ac6add25edf6d469fd9f715" validUntil="2025-06-09T12:00:00Z"><ds:Signature xmlns:ds="http://www.w3.org/2000/09/xmldsig#"><ds:SignedInfo><ds:CanonicalizationMethod Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/><ds:SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"/><ds:Reference URI="#_56107a118ac6add25edf6d469fd9f715"><ds:Transforms><ds:Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/><ds:Transform Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/></ds:Transforms><ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><ds:DigestValue>a4qAAHDJH56fJPPnRjslvu7Z7U3+AAVVr44BwlKaDn4=</ds:DigestValue></ds:Reference></ds:SignedInfo><ds:SignatureValue>ctszu77192s6hbZRwRMsT6H54D1p6vtnwvhzpCiWyvWMUpiMRLbD3tmriTW2rwna
sefcHWDZuRQHaW1eRxQItEAlvNawZCh2qqn2izfmeBLMxZSgfd1deryT9BEsCWCY
1Na6X6y03C8cay5ckAzmmI+biogJKKEkbrJF7b9Rl8I+uv/SfYH/2OOdTf/NO0uN
MPefNYDaF45ET96P9tGIa1eVgs1AVZ2xtqD1YBMroQFdIl6toluv9BuWEwx5hhlC
FBL3z6Yf8pVvMFIetN98kEUyHFcpAmF5M4iC9DXVIcJCHginGykdqOkyz3BaO/v0
ua6A9UJwLNAPHmo35JsfTQ==</ds:SignatureValue><ds:KeyInfo><ds:X509Data>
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
</ds:X509Data></ds:KeyInfo></ds:Signature><IDPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol"><Extensions><Scope xmlns="urn:mace:shibboleth:metadata:1.0">on-demand.test</Scope></Extensions><KeyDescriptor use="signing"><KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#"><X509Data><X509Certificate>MIIClTCCAX2gAwIBAgIBATANBgkqhkiG9w0BAQsFADAOMQwwCgYDVQQDDANpZHAwHhcNMjYxMjIwMTAyMTQzWhcNMjcxMjIxMTAyMTQzWjAOMQwwCgYDVQQDDANpZHAwggEiMA0GCSqGSIb3DQEBAQUAA4IBDwAwggEKAoIBAQDGuNrveUW1Yk79qGFKsZy8Ta4PHdhKvTksBIHYdTFaa1zL2c8nfK2PbBeVJiymUG/7kWKa7qpAfgwnkQjykOl95UTmc4sp6cn61SguojBTedDBmNrwpsWe0nA7tPCDYyd4DwNxxqEZUXPcGl1Kr27eHlavQvIbuxryvMHC2EO/JehB6j9u/4Rp3ySaSO/kRTeSG3T0KOL6FvThsuw43hedN1QDoQgNOYvktieXFzzBglvDJ76ZJ8QN+twlMwBug58Bxjiq+LHIVWzS+sE2QIym04J8sj1rBwX87f+RtpF74mvDRjUNhb+wT7yj3FDEJ6p9mJ1mSm/vkA1XxKiwbZh9AgMBAAEwDQYJKoZIhvcNAQELBQADggEBABHbEiUQ607epfEc+09/lI9kYs2Q5u9DinAbqOv7N6ZDYTS01F73i42A0c9ajFypObmHC8HJAzFhY10eJyYh6BIcIuF3OUsEBdpJRnCkixEFoPojct22zEX2JDkDSyXc9ltR4lhq8v38/ufp0qIWlC34E3XwMNPvFhj5hebG7h+cSmV2uxsRvfT/lfpv6sMHw3NsycApBhOY+BRDYK3NBXmKiS69XmIsZMmoSGqEU1z3cJ7X0VmJnSboOBB9sD8HSe4DBofZVwYh6bmvEHTURxXuG70nvw1KkgQyZomoZjqhdP+bSSB6DmdRI5Mf+MiNthzMrkUH7v07tYfIWeTf4bs=</X509Certificate></X509Data></KeyInfo></KeyDescriptor><SingleSignOnService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect" Location="https://on-demand.test/sso"/></IDPSSODescriptor></EntityDescriptor>