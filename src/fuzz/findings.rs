//! Inputs that once failed their targets.

#[track_caller]
fn passes(name: &str, input: &[u8]) -> bool {
    let target = super::targets().find(|target| target.name == name);
    (target.unwrap().check)(input).is_some()
}

#[test]
fn a_sip_host_is_not_written_as_a_channel() {
    assert!(passes("address", b"sip:news"));
}

#[test]
fn an_application_id_keeps_the_urn_that_makes_it_a_uri() {
    assert!(passes("address", b"urn:x-wap-application"));
}

#[test]
fn a_content_type_of_parameters_alone_is_written_readably() {
    assert!(passes("wsp_push", b"\x01\x06\x02;\0hi"));
}
