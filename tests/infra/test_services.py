from infra import services


def test_a_port_is_given_out_once_although_its_server_has_not_started():
    ports = [port for _ in range(3) for port in services.free_ports(100)]
    assert len(set(ports)) == len(ports)
