<?xml version="1.0" encoding="UTF-8"?>
<RegistrationOperationRequest xmlns="urn:oma:xml:push:registration:1.0" xmlns:pc="urn:x-pushcast:registration:1"><RegistrationRequest PushApplicationId="x-wap-application:wml.ua" pc:Name="Kiosk 7" pc:KeepsSecret="true" pc:ClientId="CLIENT" pc:Secret="SECRET"/></RegistrationOperationRequest>
