//! The tokens of Service Indication (WAP-167), Service Loading (WAP-168), Cache Operation
//! (WAP-175), e-mail notification and provisioning (WAP-183).

use crate::proto::mime;

/// The code page in the high octet, and the code in the low.
pub(super) type Token = u16;

pub(crate) struct Language {
    pub(super) public_code: u8,
    pub(super) doctype: &'static str,
    pub(super) source_type: &'static str,
    pub(crate) compiled_type: &'static str,
    /// The root is the first.
    pub(super) tags: &'static [(Token, &'static str)],
    /// Each a name, and the start of its value.
    pub(super) attributes: &'static [(Token, &'static str, &'static str)],
    pub(super) values: &'static [(Token, &'static str)],
}

impl Language {
    pub(crate) fn of_source(content_type: &str) -> Option<&'static Self> {
        LANGUAGES.iter().find(|language| mime::is_type(content_type, language.source_type))
    }

    pub(crate) fn of_compiled(content_type: &str) -> Option<&'static Self> {
        LANGUAGES.iter().find(|language| mime::is_type(content_type, language.compiled_type))
    }
}

const DOMAINS: &[(Token, &str)] =
    &[(0x85, ".com/"), (0x86, ".edu/"), (0x87, ".net/"), (0x88, ".org/")];

#[rustfmt::skip]
pub(super) static LANGUAGES: [Language; 5] = [
    Language {
        public_code: 0x05,
        doctype: r#""-//WAPFORUM//DTD SI 1.0//EN" "http://www.wapforum.org/DTD/si.dtd""#,
        source_type: "text/vnd.wap.si",
        compiled_type: "application/vnd.wap.sic",
        tags: &[(0x05, "si"), (0x06, "indication"), (0x07, "info"), (0x08, "item")],
        attributes: &[
            (0x05, "action", "signal-none"), (0x06, "action", "signal-low"),
            (0x07, "action", "signal-medium"), (0x08, "action", "signal-high"),
            (0x09, "action", "delete"), (0x0a, "created", ""), (0x0b, "href", ""),
            (0x0c, "href", "http://"), (0x0d, "href", "http://www."), (0x0e, "href", "https://"),
            (0x0f, "href", "https://www."), (0x10, "si-expires", ""), (0x11, "si-id", ""),
            (0x12, "class", ""),
        ],
        values: DOMAINS,
    },
    Language {
        public_code: 0x06,
        doctype: r#""-//WAPFORUM//DTD SL 1.0//EN" "http://www.wapforum.org/DTD/sl.dtd""#,
        source_type: "text/vnd.wap.sl",
        compiled_type: "application/vnd.wap.slc",
        tags: &[(0x05, "sl")],
        attributes: &[
            (0x05, "action", "execute-low"), (0x06, "action", "execute-high"),
            (0x07, "action", "cache"), (0x08, "href", ""), (0x09, "href", "http://"),
            (0x0a, "href", "http://www."), (0x0b, "href", "https://"),
            (0x0c, "href", "https://www."),
        ],
        values: DOMAINS,
    },
    Language {
        public_code: 0x07,
        doctype: r#""-//WAPFORUM//DTD CO 1.0//EN" "http://www.wapforum.org/DTD/co_1.0.dtd""#,
        source_type: "text/vnd.wap.co",
        compiled_type: "application/vnd.wap.coc",
        tags: &[(0x05, "co"), (0x06, "invalidate-object"), (0x07, "invalidate-service")],
        attributes: &[
            (0x05, "uri", ""), (0x06, "uri", "http://"), (0x07, "uri", "http://www."),
            (0x08, "uri", "https://"), (0x09, "uri", "https://www."),
        ],
        values: DOMAINS,
    },
    Language {
        public_code: 0x0d,
        doctype: r#""-//WAPFORUM//DTD EMN 1.0//EN" "http://www.wapforum.org/DTD/emn.dtd""#,
        source_type: "text/vnd.wap.emn+xml",
        compiled_type: "application/vnd.wap.emn+wbxml",
        tags: &[(0x05, "emn")],
        attributes: &[
            (0x05, "timestamp", ""), (0x06, "mailbox", ""), (0x07, "mailbox", "mailat:"),
            (0x08, "mailbox", "pop://"), (0x09, "mailbox", "imap://"), (0x0a, "mailbox", "http://"),
            (0x0b, "mailbox", "http://www."), (0x0c, "mailbox", "https://"),
            (0x0d, "mailbox", "https://www."),
        ],
        values: &[(0x85, ".com"), (0x86, ".edu"), (0x87, ".net"), (0x88, ".org")],
    },
    Language {
        public_code: 0x0b,
        doctype: r#""-//WAPFORUM//DTD PROV 1.0//EN" "http://www.wapforum.org/DTD/prov.dtd""#,
        source_type: "text/vnd.wap.connectivity-xml",
        compiled_type: "application/vnd.wap.connectivity-wbxml",
        tags: &[
            (0x05, "wap-provisioningdoc"), (0x06, "characteristic"), (0x07, "parm"),
            (0x106, "characteristic"), (0x107, "parm"),
        ],
        attributes: &[
            (0x05, "name", ""), (0x06, "value", ""), (0x07, "name", "NAME"),
            (0x08, "name", "NAP-ADDRESS"), (0x09, "name", "NAP-ADDRTYPE"),
            (0x0a, "name", "CALLTYPE"), (0x0b, "name", "VALIDUNTIL"), (0x0c, "name", "AUTHTYPE"),
            (0x0d, "name", "AUTHNAME"), (0x0e, "name", "AUTHSECRET"), (0x0f, "name", "LINGER"),
            (0x10, "name", "BEARER"), (0x11, "name", "NAPID"), (0x12, "name", "COUNTRY"),
            (0x13, "name", "NETWORK"), (0x14, "name", "INTERNET"), (0x15, "name", "PROXY-ID"),
            (0x16, "name", "PROXY-PROVIDER-ID"), (0x17, "name", "DOMAIN"),
            (0x18, "name", "PROVURL"), (0x19, "name", "PXAUTH-TYPE"), (0x1a, "name", "PXAUTH-ID"),
            (0x1b, "name", "PXAUTH-PW"), (0x1c, "name", "STARTPAGE"), (0x1d, "name", "BASAUTH-ID"),
            (0x1e, "name", "BASAUTH-PW"), (0x1f, "name", "PUSHENABLED"), (0x20, "name", "PXADDR"),
            (0x21, "name", "PXADDRTYPE"), (0x22, "name", "TO-NAPID"), (0x23, "name", "PORTNBR"),
            (0x24, "name", "SERVICE"), (0x25, "name", "LINKSPEED"), (0x26, "name", "DNLINKSPEED"),
            (0x27, "name", "LOCAL-ADDR"), (0x28, "name", "LOCAL-ADDRTYPE"),
            (0x29, "name", "CONTEXT-ALLOW"), (0x2a, "name", "TRUST"), (0x2b, "name", "MASTER"),
            (0x2c, "name", "SID"), (0x2d, "name", "SOC"), (0x2e, "name", "WSP-VERSION"),
            (0x2f, "name", "PHYSICAL-PROXY-ID"), (0x30, "name", "CLIENT-ID"),
            (0x31, "name", "DELIVERY-ERR-SDU"), (0x32, "name", "DELIVERY-ORDER"),
            (0x33, "name", "TRAFFIC-CLASS"), (0x34, "name", "MAX-SDU-SIZE"),
            (0x35, "name", "MAX-BITRATE-UPLINK"), (0x36, "name", "MAX-BITRATE-DNLINK"),
            (0x37, "name", "RESIDUAL-BER"), (0x38, "name", "SDU-ERROR-RATIO"),
            (0x39, "name", "TRAFFIC-HANDL-PRIO"), (0x3a, "name", "TRANSFER-DELAY"),
            (0x3b, "name", "GUARANTEED-BITRATE-UPLINK"),
            (0x3c, "name", "GUARANTEED-BITRATE-DNLINK"), (0x3d, "name", "PXADDR-FQDN"),
            (0x3e, "name", "PROXY-PW"), (0x3f, "name", "PPGAUTH-TYPE"), (0x45, "version", ""),
            (0x46, "version", "1.0"), (0x47, "name", "PULLENABLED"), (0x48, "name", "DNS-ADDR"),
            (0x49, "name", "MAX-NUM-RETRY"), (0x4a, "name", "FIRST-RETRY-TIMEOUT"),
            (0x4b, "name", "REREG-THRESHOLD"), (0x4c, "name", "T-BIT"),
            (0x4e, "name", "AUTH-ENTITY"), (0x4f, "name", "SPI"), (0x50, "type", ""),
            (0x51, "type", "PXLOGICAL"), (0x52, "type", "PXPHYSICAL"), (0x53, "type", "PORT"),
            (0x54, "type", "VALIDITY"), (0x55, "type", "NAPDEF"), (0x56, "type", "BOOTSTRAP"),
            (0x57, "type", "VENDORCONFIG"), (0x58, "type", "CLIENTIDENTITY"),
            (0x59, "type", "PXAUTHINFO"), (0x5a, "type", "NAPAUTHINFO"), (0x5b, "type", "ACCESS"),
            (0x105, "name", ""), (0x106, "value", ""), (0x107, "name", "NAME"),
            (0x114, "name", "INTERNET"), (0x11c, "name", "STARTPAGE"), (0x122, "name", "TO-NAPID"),
            (0x123, "name", "PORTNBR"), (0x124, "name", "SERVICE"), (0x12e, "name", "AACCEPT"),
            (0x12f, "name", "AAUTHDATA"), (0x130, "name", "AAUTHLEVEL"),
            (0x131, "name", "AAUTHNAME"), (0x132, "name", "AAUTHSECRET"),
            (0x133, "name", "AAUTHTYPE"), (0x134, "name", "ADDR"), (0x135, "name", "ADDRTYPE"),
            (0x136, "name", "APPID"), (0x137, "name", "APROTOCOL"), (0x138, "name", "PROVIDER-ID"),
            (0x139, "name", "TO-PROXY"), (0x13a, "name", "URI"), (0x13b, "name", "RULE"),
            (0x150, "type", ""), (0x153, "type", "PORT"), (0x155, "type", "APPLICATION"),
            (0x156, "type", "APPADDR"), (0x157, "type", "APPAUTH"),
            (0x158, "type", "CLIENTIDENTITY"), (0x159, "type", "RESOURCE"),
        ],
        values: &[
            (0x85, "IPV4"), (0x86, "IPV6"), (0x87, "E164"), (0x88, "ALPHA"), (0x89, "APN"),
            (0x8a, "SCODE"), (0x8b, "TETRA-ITSI"), (0x8c, "MAN"), (0x90, "ANALOG-MODEM"),
            (0x91, "V.120"), (0x92, "V.110"), (0x93, "X.31"), (0x94, "BIT-TRANSPARENT"),
            (0x95, "DIRECT-ASYNCHRONOUS-DATA-SERVICE"), (0x9a, "PAP"), (0x9b, "CHAP"),
            (0x9c, "HTTP-BASIC"), (0x9d, "HTTP-DIGEST"), (0x9e, "WTLS-SS"), (0x9f, "MD5"),
            (0xa2, "GSM-USSD"), (0xa3, "GSM-SMS"), (0xa4, "ANSI-136-GUTS"),
            (0xa5, "IS-95-CDMA-SMS"), (0xa6, "IS-95-CDMA-CSD"), (0xa7, "IS-95-CDMA-PACKET"),
            (0xa8, "ANSI-136-CSD"), (0xa9, "ANSI-136-GPRS"), (0xaa, "GSM-CSD"), (0xab, "GSM-GPRS"),
            (0xac, "AMPS-CDPD"), (0xad, "PDC-CSD"), (0xae, "PDC-PACKET"), (0xaf, "IDEN-SMS"),
            (0xb0, "IDEN-CSD"), (0xb1, "IDEN-PACKET"), (0xb2, "FLEX/REFLEX"), (0xb3, "PHS-SMS"),
            (0xb4, "PHS-CSD"), (0xb5, "TETRA-SDS"), (0xb6, "TETRA-PACKET"),
            (0xb7, "ANSI-136-GHOST"), (0xb8, "MOBITEX-MPAK"), (0xb9, "CDMA2000-1X-SIMPLE-IP"),
            (0xba, "CDMA2000-1X-MOBILE-IP"), (0xc5, "AUTOBAUDING"), (0xca, "CL-WSP"),
            (0xcb, "CO-WSP"), (0xcc, "CL-SEC-WSP"), (0xcd, "CO-SEC-WSP"), (0xce, "CL-SEC-WTA"),
            (0xcf, "CO-SEC-WTA"), (0xd0, "OTA-HTTP-TO"), (0xd1, "OTA-HTTP-TLS-TO"),
            (0xd2, "OTA-HTTP-PO"), (0xd3, "OTA-HTTP-TLS-PO"), (0xe0, "AAA"), (0xe1, "HA"),
            (0x186, "IPV6"), (0x187, "E164"), (0x188, "ALPHA"), (0x18d, "APPSRV"), (0x18e, "OBEX"),
            (0x190, ","), (0x191, "HTTP-"), (0x192, "BASIC"), (0x193, "DIGEST"),
        ],
    },
];
