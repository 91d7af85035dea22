# On the machine with the serial cable; keep one of the two connections.
# Whoever reaches the port can switch the UPS off, so name an address on a trusted network.

# port = socket://HOST:3001, at the speed given here
connection: &raw
  accepter: tcp,127.0.0.1,3001
  connector: serialdev,/dev/ttyUSB0,2400n81,local
  options:
    kickolduser: true
    chardelay: false

# port = rfc2217://HOST:3002, at the speed that the driver asks for
connection: &rfc2217
  accepter: telnet(rfc2217),tcp,127.0.0.1,3002
  connector: serialdev,/dev/ttyUSB0,9600n81,local
  options:
    kickolduser: true
    chardelay: false
