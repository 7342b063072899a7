# Dynamic configuration for a portal whose [[fedlet]] id is "maps".
http:
  routers:
    maps: { rule: "Host(`maps.example.org`)", service: maps, middlewares: [fedgate-auth], tls: {} }
    maps-fedgate:
      rule: "Host(`maps.example.org`) && PathPrefix(`/_fedgate/`)"
      service: fedgate
      middlewares: [fedgate-path]
      tls: {}
  middlewares:
    fedgate-auth:
      forwardAuth:
        address: https://sso.example.org/fedlet/maps/forward
        # Also removes the client's own, with underscores or dots too, which some applications read as the same name.
        authResponseHeadersRegex: "(?i)^X.Fedgate."
    fedgate-path:
      replacePathRegex: { regex: "^/_fedgate/(.*)", replacement: "/fedlet/maps/$1" }
  services:
    maps: { loadBalancer: { servers: [{ url: "http://127.0.0.1:3000" }] } }
    fedgate: { loadBalancer: { passHostHeader: false, servers: [{ url: "https://sso.example.org" }] } }
