<?xml version="1.0" encoding="UTF-8"?>
<RegistrationOperationRequest xmlns="urn:oma:xml:push:registration:1.0" xmlns:pc="urn:x-pushcast:registration:1"><RegistrationResponse pc:ClientId="CLIENT" pc:Secret="SECRET" pc:Lifetime="3600"><ConnectionProfile Protocol="OTA-PTM" Bearer="MBMS" Port="3400" MbmsUserServiceDescription="usd0@pushcast.invalid"/><ConnectionProfile Protocol="OTA-PTM" Bearer="BCAST" Port="3400"><Bcast-Access-Info pc:Channel="http://push.example.org/channels/news?push-app-id=x-wap-application:wml.ua"><SDP>v=0&#13;
o=- 1 1 IN IP4 127.0.0.1&#13;
s=News&#13;
t=0 0&#13;
a=FEC-declaration:0 encoding-id=0&#13;
a=source-filter: incl IN IP4 * 127.0.0.1&#13;
a=flute-tsi:1&#13;
m=application 3400 FLUTE/UDP 0&#13;
c=IN IP4 232.0.0.6/1&#13;
b=AS:20000&#13;
a=FEC:0&#13;
</SDP></Bcast-Access-Info></ConnectionProfile><ConnectionProfile Protocol="OTA-PTM" Bearer="FLUTE" Port="3400" ContactPoint="http://push.example.org/channels/news/sdp?bearer=flute" pc:Session="flute://232.0.0.7:3400?tsi=1&amp;source=127.0.0.1"/></RegistrationResponse></RegistrationOperationRequest>
