<EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" entityID="https://on-demand.test/saml" ID="_80a802adfc3873a4423bfd2591c58c05" validUntil="2025-06-09T12:00:00Z"><ds:Signature xmlns:ds="http://www.w3.org/2000/09/xmldsig#"><ds:SignedInfo><ds:CanonicalizationMethod Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/><ds:SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"/><ds:Reference URI="#_80a802adfc3873a4423bfd2591c58c05"><ds:Transforms><ds:Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/><ds:Transform Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/></ds:Transforms><ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><ds:DigestValue>ynWR7HpNwYltUvBuhlAcEdabZ75D/eqFi4wTkrczVgY=</ds:DigestValue></ds:Reference></ds:SignedInfo><ds:SignatureValue>G+xpq6lGbbyXRNrBDsJV0pnMlttMLvMaLmMqpAECO+C+/R/6BruHsNOkYiUsUigh
qEPoiTb3y5EFT1EDsFacj4NAVeD4Qx7D6aFtELwuXPF0rLKEXokdI0dg+ZnyXywM
u6s4rGjKYQKxY0aH7mT+Wst0y/UnanpjUdJxsyuCRZAzldnmI98NeywyLssW1glH
CVtwl4KvJna6aZmncEsYwvfx+E6134dpEeVuyLwCMSP7KefWiro5RMoS+vuvVVGY
OJlxn4JmfeeIbAQGWkMHMoyNOAaogENC7XNk4aYKySXG06n10F3Q3GHp/d7OHMEp
P4pjKZyPi/mL7zQxuDbxPw==</ds:SignatureValue><ds:KeyInfo><ds:X509Data>
<ds:X509Certificate>MIICozCCAYugAwIBAgIBATANBgkqhkiG9w0BAQsFADAVMRMwEQYDVQQDDApmZWRl
cmF0aW9uMB4XDTI2MTIyMzIwMDgzMloXDTI3MTIyNDIwMDgzMlowFTETMBEGA1UE
AwwKZmVkZXJhdGlvbjCCASIwDQYJKoZIhvcNAQEBBQADggEPADCCAQoCggEBAMN9
+6B8DELvb7nuEzh8mFIa04vefC1G6E5TvKTxExxdY/6Cljx9LEqC6i3H9wM+VqPx
ICeMkFzzns0ljtNtvM1QBkCPTWGb69snTfMmhAAH0blcXKUGnnNDUIRQ0UItIAlg
ur52ug+5FsEjDPd6TDTIL6At4FvCgOwTobTGEsHqDicXX+TCfi8PwG7zW1FRbeBd
e50I/OHJjbBSgtwFHwSiy0NzNvSzIn0NYXYGsnkWYIZ6rBH5/d26jVfO0+DIF4Ec
aTdxr9hRTvurzcm1+wpxmu5oOlEbWXyBbi+ooTIpVEiuOuhmrYkJGe+CvWGp6owQ
6DQJcxEhSeomW4u5Kl0CAwEAATANBgkqhkiG9w0BAQsFAAOCAQEAh4xEZO6fsTnW
6QProAgVIACvNV8e94Q1BhN1yjodNBIEP+wnrF9ecpi8guW6ZwgkHve3HrctMzFs
GYYGRJVjv2cPe8NRj4jz8E8QEoZRtuKTtx8Vw9MPNqzzYmDyW4+tW+B8WhXYYEE+
m1giTVZrwNjWEpy1MQg5c45d16rA6BqFfPt7P3rkoKuDeAQSX4/GO//NpcWBgqpC
KNGeU03hCI3ZsYMRs79jfd/lBcVI+tC6/V+VyR34kv4kqgVLJM4kpOuo0Ex3j5Cd
Zk8Oir6MINfEuIlVh3jRcoXsPOpSmD3rZObkXe2a0SMP0Bk7WrNTrSouowhmYVt6
iGycROdNiw==
</ds:X509Certificate>
</ds:X509Data></ds:KeyInfo></ds:Signature><IDPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol"><Extensions><Scope xmlns="urn:mace:shibboleth:metadata:1.0">on-demand.test</Scope></Extensions><KeyDescriptor use="signing"><KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#"><X509Data><X509Certificate>MIIClTCCAX2gAwIBAgIBATANBgkqhkiG9w0BAQsFADAOMQwwCgYDVQQDDANpZHAwHhcNMjYxMjIzMjAwODMxWhcNMjcxMjI0MjAwODMxWjAOMQwwCgYDVQQDDANpZHAwggEiMA0GCSqGSIb3DQEBAQUAA4IBDwAwggEKAoIBAQCraH4vdvG6SKLQCNm2oBIDiX9zW9O2ZNkZrCV0CIDBp50zxfZgb5UOcwcbo19rMVrb7acd089NuZPH4qn4hg5AdXtz0S0MFyG2QJRTWFZamoeFdO98P0/bc8HeZ9Do8mppehdCczhFUKGvVY5SQF5P6ux1TqfqLx1rbu44NJPWwsm3eq+iJKZX/B4M2GSXZr0n8v3I9yEDFiRQw1ZA8EOGUuakjZx31wo9ZvTm/JSP4IWNs/kbCX8JM3Omasv2sZ/69qVvG+a30X3BX3dHY8Mk8xRC+7RIBSne68Of0aALaLots3XE95oN/N0p1cs0pDIMz7md+tWg2WjKFG0cHxkzAgMBAAEwDQYJKoZIhvcNAQELBQADggEBACn6bYEuwQKN0OuD/g5Vm1PravM1H0jeDu5t+yHWyGE5IlagTX69RqRuzLcPdByco8x4s/w8LxDMXLNKsdBJyAQuXzjshUjgdU5YT7mF27yVoKAIfFDz3MSE/j8UCt2NguHzbV0tUmHbTqemRym6QwulwcPK14mLw1v+We86TSzR1LGnx3TlgpOfnFwsEPbMSQsg/8ioxP0Br5xFkaJggDLr6jy+WgCpsDfnU2AW51trH1+b329A4sOTO94+14S0rzLX98I/vr8HKMKAJSBME5bHU9XsDOu5yf4Ymufgc5o0bpAihEiTi2A83VvQ3OtXEjJA9WuoUT+F7Lo+cs4Z/+M=</X509Certificate></X509Data></KeyInfo></KeyDescriptor><SingleSignOnService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect" Location="https://on-demand.test/sso"/></IDPSSODescriptor></EntityDescriptor>