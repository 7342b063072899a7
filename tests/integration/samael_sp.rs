//! samael, on libxmlsec1, as an independent service provider.

use samael::service_provider::ServiceProviderBuilder;

use crate::support::{Gateway, PASSWORD};

#[test]
fn samael_signs_a_person_in_through_us() {
    let id = "https://samael.test/sp";
    let acs = "https://samael.test/acs";
    let metadata = format!(
        r#"<EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" entityID="{id}">
        <SPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol">
        <AssertionConsumerService index="0" Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST" Location="{acs}"/>
        </SPSSODescriptor></EntityDescriptor>"#
    );
    let gateway = Gateway::start("", Some((id, &metadata)));
    let stranger = Gateway::start("", None);
    let sp_trusting = |keys_of: &Gateway| {
        let published = keys_of.browser().get(&format!("{}/saml/idp/metadata", keys_of.url)).body;
        ServiceProviderBuilder::default()
            .entity_id(id.to_owned())
            .acs_url(acs.to_owned())
            .authn_name_id_format("urn:oasis:names:tc:SAML:2.0:nameid-format:persistent".to_owned())
            .idp_metadata(
                published
                    .replace(&keys_of.url, &gateway.url)
                    .parse::<samael::metadata::EntityDescriptor>()
                    .unwrap(),
            )
            .build()
            .unwrap()
    };
    let sp = sp_trusting(&gateway);
    let request = sp
        .make_authentication_request(
            &sp.sso_binding_location(samael::metadata::HTTP_REDIRECT_BINDING).unwrap(),
        )
        .unwrap();

    let mut browser = gateway.browser();
    let page = browser.get(request.redirect("").unwrap().unwrap().as_str());
    let response = browser.enter_password(&page, PASSWORD).field("SAMLResponse");

    let assertion = sp.parse_base64_response(&response, Some(&[&request.id])).unwrap();
    let attributes = assertion.attribute_statements.unwrap().remove(0).attributes;
    let mail =
        attributes.iter().find(|attribute| attribute.friendly_name.as_deref() == Some("mail")).unwrap();
    assert_eq!(mail.values[0].value.as_deref(), Some("alice@example.org"));
    assert!(sp_trusting(&stranger).parse_base64_response(&response, Some(&[&request.id])).is_err());
}
