/* Preloaded, this turns /dev/bus/usb/BBB/DDD into a socket to node.py, which plays the kernel.
 *
 * A device has one transfer or ioctl at a time, so its next message is always the answer to that.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <linux/usbdevice_fs.h>
#include <poll.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

#define NODES "/dev/bus/usb/"
#define MOST_FILES 1024
#define SETUP_BYTES 8
#define NEXT(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

/* To node.py: an ioctl's number, and its argument. Back: 0 or -errno, and any bytes that were read. */
struct message {
    int32_t code, argument, length;
    unsigned char data[2048];
};
#define HEAD_BYTES (3 * sizeof(int32_t))

static struct {
    int is_node;
    struct usbdevfs_urb *in_flight;
} files[MOST_FILES];

static int is_node(int fd) { return fd >= 0 && fd < MOST_FILES && files[fd].is_node; }

static int fail(int code) {
    errno = code;
    return -1;
}

static int open_node(const char *path) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "%s%s", getenv("UMOCKDEV_DIR"), path);
    int fd = syscall(SYS_socket, AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
    if (syscall(SYS_connect, fd, &address, sizeof address) < 0) {
        int code = errno == EACCES ? EACCES : ENOENT;
        syscall(SYS_close, fd);
        return fail(code);
    }
    files[fd].is_node = 1;
    files[fd].in_flight = NULL;
    return fd;
}

#define OPENER(name)                                                                     \
    int name(const char *path, int flags, int mode) {                                    \
        int is_ours = strncmp(path, NODES, strlen(NODES)) == 0;                          \
        return is_ours ? open_node(path) : NEXT(name)(path, flags, mode);                \
    }
OPENER(open)
OPENER(open64)
OPENER(__open_2)
OPENER(__open64_2)

int close(int fd) {
    if (is_node(fd))
        files[fd].is_node = 0;
    return NEXT(close)(fd);
}

/* usbfs is writable when a transfer is done, and in error when the device is gone. */
int poll(struct pollfd *fds, nfds_t count, int timeout) {
    struct pollfd watched[count];
    for (nfds_t n = 0; n < count; n++) {
        watched[n] = fds[n];
        if (is_node(fds[n].fd))
            watched[n].events = POLLIN;
    }
    int ready = NEXT(poll)(watched, count, timeout);
    for (nfds_t n = 0; n < count; n++) {
        short seen = watched[n].revents;
        if (is_node(fds[n].fd) && seen)
            seen = seen & POLLHUP ? POLLERR | POLLHUP : POLLOUT;
        fds[n].revents = seen;
    }
    return ready;
}

static int tell(int fd, unsigned long request, int argument, const void *data, int length) {
    struct message out = {_IOC_NR(request), argument, length};
    memcpy(out.data, data, length);
    return send(fd, &out, HEAD_BYTES + length, MSG_NOSIGNAL) < 0 ? fail(ENODEV) : 0;
}

static int ask(int fd, unsigned long request, int argument, const void *data, int length,
               struct message *in) {
    ssize_t received;
    if (tell(fd, request, argument, data, length) < 0)
        return -1;
    do
        received = recv(fd, in, sizeof *in, 0);
    while (received < 0 && errno == EINTR);
    if (received <= 0)
        return fail(ENODEV);
    return in->code < 0 ? fail(-in->code) : in->code;
}

static int reap(int fd, struct usbdevfs_urb **done) {
    struct message in;
    struct usbdevfs_urb *urb = files[fd].in_flight;
    /* With none in flight, a message is the answer to another thread's ioctl. */
    ssize_t received = recv(fd, &in, sizeof in, MSG_DONTWAIT | (urb ? 0 : MSG_PEEK));
    if ((received < 0 && errno == EAGAIN) || (received > 0 && !urb))
        return fail(EAGAIN);
    if (!urb)
        return fail(ENODEV);
    if (received <= 0)
        in = (struct message){.code = -ESHUTDOWN};
    int offset = urb->type == USBDEVFS_URB_TYPE_CONTROL ? SETUP_BYTES : 0;
    memcpy((char *)urb->buffer + offset, in.data, in.length);
    urb->status = in.code;
    urb->actual_length = in.argument;
    files[fd].in_flight = NULL;
    *done = urb;
    return 0;
}

int ioctl(int fd, unsigned long request, ...) {
    va_list arguments;
    va_start(arguments, request);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);
    if (!is_node(fd))
        return NEXT(ioctl)(fd, request, argument);

    struct message in = {0};
    struct usbdevfs_urb *urb = argument;
    switch (request) {
    case USBDEVFS_GET_CAPABILITIES:
        *(uint32_t *)argument = USBDEVFS_CAP_ZERO_PACKET | USBDEVFS_CAP_BULK_CONTINUATION |
                                USBDEVFS_CAP_NO_PACKET_SIZE_LIM | USBDEVFS_CAP_REAP_AFTER_DISCONNECT;
        return 0;
    case USBDEVFS_SUBMITURB:
        files[fd].in_flight = urb;
        if (tell(fd, request, urb->endpoint, urb->buffer, urb->buffer_length) == 0)
            return 0;
        files[fd].in_flight = NULL;
        return -1;
    case USBDEVFS_DISCARDURB:
        return tell(fd, request, 0, "", 0);
    case USBDEVFS_REAPURBNDELAY:
        return reap(fd, argument);
    case USBDEVFS_GETDRIVER:
        if (ask(fd, request, 0, "", 0, &in) < 0)
            return -1;
        strcpy(((struct usbdevfs_getdriver *)argument)->driver, (char *)in.data);
        return 0;
    case USBDEVFS_IOCTL:
        return ask(fd, _IOC_NR(((struct usbdevfs_ioctl *)argument)->ioctl_code), 0, "", 0, &in);
    case USBDEVFS_CLEAR_HALT:
        return ask(fd, request, *(unsigned *)argument, "", 0, &in);
    default:
        return ask(fd, request, 0, "", 0, &in);
    }
}
